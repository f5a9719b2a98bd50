"""What the terminal shows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import TypeVar

import rich.console
from rich import box, progress
from rich.table import Table
from rich.text import Text

Item = TypeVar("Item")


class Console:
    """Messages and tables go to standard output, and progress bars to standard error if it is a terminal."""

    def __init__(self, quiet: bool = False) -> None:
        self.out = rich.console.Console(quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)
        errors = rich.console.Console(stderr=True)
        self.bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=errors,
            transient=True,
            redirect_stdout=self.out.is_terminal,
            disable=quiet or not errors.is_terminal,
        )

    def say(self, message: str) -> None:
        self.out.print(message)

    def facts(self, facts: Mapping[str, str]) -> None:
        for name, value in facts.items():
            self.say(f"{name + ':':<16} {value}")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False)
        for row in rows:
            table.add_row(*map(Text, row))
        # A narrow terminal may wrap the table, but must not cut its numbers short.
        table.width = self.out.measure(table, options=self.out.options.update_width(1000)).maximum
        self.out.print(table, crop=False)

    def start(self, description: str, total: float | None) -> progress.TaskID:
        """Add a progress bar."""
        self.bars.start()
        return self.bars.add_task(description, total=total)

    def finish(self, task: progress.TaskID) -> None:
        self.bars.remove_task(task)
        if not self.bars.tasks and not self.bars.disable:
            self.bars.stop()

    def track(self, items: Iterable[Item], description: str) -> Iterator[Item]:
        task = self.start(description, len(items) if isinstance(items, Sized) else None)
        try:
            for item in items:
                yield item
                self.bars.advance(task)
        finally:
            self.finish(task)


SILENT = Console(quiet=True)
