"""Reading a measured spectrum, as an instrument or a spreadsheet of any country has written it."""

import codecs
import csv
import re
from pathlib import Path
from statistics import mode

from .local_numbers import columns_of, is_number
from .tables import WAVENUMBERS, Table

OTHER_ABSCISSAE = r"wavelength|wellenlänge|lambda|(?<![a-z])(nm|um|[µμ]m|thz|m?ev|(nano|micro)met(er|re)s?)(?![a-z])"
"""What the heading of a first column says if that is not in cm⁻¹."""

WAVENUMBER_NAMES = r"wave.?number|wellenzahl|raman.?shift"
"""How a heading starts if the wavenumbers are not in the first column."""

UNIT = r"\W*(1/cm|cm\W*[1¹])?\W*"
"""The first field in a line of units."""

FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
"""This table translates the wide digits and signs of East Asian keyboards to ASCII."""

DELIMITERS = (";", "\t", "|", ",", " ")
"""The delimiters are tried in this order. The last stands for any number of blanks."""

DIGITS_ONLY = re.compile(r"[-+−.,;'\s]*\d[-+−.,;'\s\d]*|nan|inf", re.IGNORECASE)
"""A field that was meant for a number, even if it is none."""

SAMPLED_LINES = 200
"""The delimiter is chosen on about this many lines."""


def read_measured(path: Path) -> Table:
    """Return the columns of a table by their headings, the wavenumbers first and in rising order.

    Titles, headings and units may stand above the numbers and notes below them, and `#` starts a comment.
    """
    lines = _lines(path)
    delimiter = _delimiter(list(lines.values())[:: 1 + len(lines) // SAMPLED_LINES])
    rows = {number: _fields(line, delimiter) for number, line in lines.items()}
    data = {number: rows[number] for number in _table_lines(rows, lines)}
    if len(data) < 2:
        raise ValueError(f"{path} is no measured spectrum: expected rows of numbers alone, a wavenumber and its values")
    first, width = min(data), mode(len(row) for row in data.values() if len(row) > 1)
    for number, row in data.items():
        if len(row) != width or not all(map(is_number, row)):
            raise ValueError(f"{path}, line {number}: expected {width} numbers, but found {lines[number][:40]!r}")
    try:
        columns = columns_of(list(data.values()))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    headings, abscissa = _headings(path, [row for number, row in rows.items() if number < first], width)
    headings[abscissa] = WAVENUMBERS
    rising = columns[abscissa].argsort(kind="stable")
    return {headings[k]: columns[k, rising] for k in (abscissa, *(k for k in range(width) if k != abscissa))}


def _lines(path: Path) -> dict[int, str]:
    """Return the lines that hold anything but a comment, by their numbers."""
    content = path.read_bytes()
    try:
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    lines = (
        re.sub(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]).*", "", line).strip(" \x1a")
        for line in text.translate(FULL_WIDTH).splitlines()
    )
    return {number: line for number, line in enumerate(lines, start=1) if line.strip(' \t;,|"')}


def _fields(line: str, delimiter: str) -> list[str]:
    """Return the fields of a line, less the empty ones at either end."""
    if delimiter == " ":
        line = line.replace("\t", " ")
    try:
        fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]
    filled = [index for index, field in enumerate(fields) if field] or [0]
    return fields[filled[0] : filled[-1] + 1]


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that splits the most lines into numbers."""

    def splits(line: str, delimiter: str) -> bool:
        fields = _fields(line, delimiter)
        # In `1,5 250,5` the commas are decimal ones, and no blank groups thousands.
        is_torn = delimiter == "," and '"' not in line and any(" " in field for field in fields)
        return len(fields) > 1 and all(map(is_number, fields)) and not is_torn

    return max(DELIMITERS, key=lambda delimiter: sum(splits(line, delimiter) for line in lines))


def _table_lines(rows: dict[int, list[str]], lines: dict[int, str]) -> list[int]:
    """Return the numbers of the table's lines. A damaged row at either end is among them, and so is no heading."""
    numbers = list(rows)
    whole = [index for index, row in enumerate(rows.values()) if len(row) > 1 and all(map(is_number, row))]
    if not whole:
        return []

    def is_row(index: int) -> bool:
        if not 0 <= index < len(numbers):
            return False
        row, line = rows[numbers[index]], lines[numbers[index]]
        is_count = index < whole[0] and line.isdigit()  # Some instruments put the number of rows above them.
        # Headings may be numbers, such as temperatures, but then no other headings stand above them.
        follows_its_like = index > 0 and len(rows[numbers[index - 1]]) == len(row) == len(rows[numbers[whole[0]]])
        has_values = follows_its_like and all(map(is_number, row[1:]))
        return not is_count and (has_values or is_number(row[0]) or bool(DIGITS_ONLY.fullmatch(row[0])))

    start, end = whole[0], whole[-1]
    while is_row(start - 1):
        start -= 1
    while is_row(end + 1):
        end += 1
    return numbers[start : end + 1]


def _headings(path: Path, above: list[list[str]], count: int) -> tuple[list[str], int]:
    """Return a heading for each column, from the lines above the numbers, and the index of the wavenumbers."""
    fitting = [row for row in above[-2:] if len(row) == count]
    has_units = len(fitting) == 2 and re.fullmatch(UNIT, fitting[1][0].lower())
    headings = fitting[0 if has_units else -1] if fitting else [f"column {index + 1}" for index in range(count)]
    named = (index for index, name in enumerate(headings) if re.match(WAVENUMBER_NAMES, name.lower()))
    abscissa = next(named, 0)
    for heading in [row[abscissa] for row in fitting] or [row[0] for row in above[-1:]]:
        if re.search(OTHER_ABSCISSAE, heading.lower()) and not re.search(r"cm|wavenumber|shift", heading.lower()):
            raise ValueError(f"{path}: its first column is {heading!r}, but must be the wavenumber in cm⁻¹")
    return [f"{name} ({k + 1})" if name in headings[:k] else name for k, name in enumerate(headings)], abscissa
