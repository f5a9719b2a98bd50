"""The remarks of a run, which the terminal shows and its result keeps."""

from ..io.console import Console


class Notes:
    """Shows each note and warning on a console, and keeps it in `lines` for a caller who has turned that off."""

    def __init__(self, console: Console) -> None:
        self.console = console
        self.lines: list[str] = []

    def add(self, text: str, *, is_warning: bool = False) -> None:
        label = "warning" if is_warning else "note"
        self.console.facts({label: text})
        self.lines.append(f"{label}: {text}")

    def warn(self, text: str) -> None:
        self.add(text, is_warning=True)
