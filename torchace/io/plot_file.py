"""Writing a plot beside a command's output, without taking the place of anyone else's."""

import struct
from pathlib import Path

from matplotlib.figure import Figure

from .file_kinds import FileKind, head
from .safe_write import replacing, vacant

DPI = {"md": 120, "spectra": 150}

INCHES = 7.5
"""The width of both commands' figures."""


def plot_of(command: str) -> FileKind:
    """Return the kind of a command's PNG files."""

    def recognises(path: Path) -> bool:
        start = head(path, 512)
        if not start.startswith(b"\x89PNG"):
            return False
        if b"Software\0torchace " in start:
            return f"Software\0torchace {command}".encode() in start
        # Earlier releases left Matplotlib's name there, so only the width and the dots per metre tell.
        width, dots = struct.pack(">I", round(INCHES * DPI[command])), struct.pack(">I", round(DPI[command] / 0.0254))
        return b"Software\0Matplotlib" in start and b"IHDR" + width in start and b"pHYs" + dots in start

    return FileKind(f"a plot of torchace {command}", recognises)


def write_plot(figure: Figure, path: Path, command: str) -> Path:
    """Write a figure and return its file, which is `run.2.png` if `run.png` is not this command's."""
    kind = plot_of(command)
    path = vacant(path, kind)
    with replacing(path, kind) as temporary:
        figure.savefig(temporary, dpi=DPI[command], metadata={"Software": f"torchace {command}"})
    return path
