"""Reading a measured spectrum."""

import re
from pathlib import Path

import numpy as np

from .tables import WAVENUMBER, Table

OTHER_ABSCISSAE = r"wavelength|lambda|(?<![a-z])(nm|um|µm|thz|m?ev)(?![a-z])"


def read_measured(path: Path) -> Table:
    """Columns of numbers, of which the first is in cm⁻¹. Headings are optional, and `#` starts a comment."""
    headings, rows = [], []
    for number, line in enumerate(path.read_text("utf-8-sig", errors="replace").splitlines(), start=1):
        words = _words(line.strip())
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            if rows:
                raise ValueError(f"{path}, line {number}: expected numbers, but found {line[:40]!r}") from None
            headings = words
    widths = {len(row) for row in rows}
    if len(rows) < 2 or len(widths) > 1 or widths == {1} or not np.isfinite(rows).all():
        raise ValueError(f"{path} is no measured spectrum: expected rows with a wavenumber in cm⁻¹ and its values")
    if headings and re.search(OTHER_ABSCISSAE, headings[0].lower()):
        raise ValueError(f"{path}: its first column is {headings[0]!r}, but must be the wavenumber in cm⁻¹")
    columns = np.array(sorted(rows)).T
    if len(headings) != len(columns):
        headings = [f"column {index + 1}" for index in range(len(columns))]
    return dict(zip([WAVENUMBER, *headings[1:]], columns, strict=True))


def _words(line: str) -> list[str]:
    """Between semicolons or tabs, a comma is a decimal one. So it is in `1,5 2,5`."""
    if re.search(r"[;\t]", line):
        words = re.split(r"[;\t]", line.replace(",", "."))
    elif re.search(r"\d +[-\d]", line) or "," not in line:
        words = line.replace(",", ".").split()
    else:
        words = line.split(",")
    return [word.strip('" ') for word in words]
