"""Reading a table of numbers whose decimal mark is a point or a comma, and whose thousands may be grouped."""

import re
from collections.abc import Sequence

import numpy as np

MARKS = ".,"


def _pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark."""
    grouping = "[" + MARKS.replace(mark, "") + "'’ \u00a0\u202f\u2009]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eEdD][-+−]?\d+)?( ?%)?", re.ASCII)


NUMBERS = {mark: _pattern(mark) for mark in MARKS}


def is_number(text: str) -> bool:
    """Return whether a text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in NUMBERS.values())


def columns_of(rows: Sequence[Sequence[str]]) -> np.ndarray:
    """Return the numbers (columns, rows) of a table.

    `1,250` can be read in two ways. Its column decides between them, or else the rest of the table does.
    """
    columns = list(zip(*rows, strict=True))
    possible = [{mark for mark in MARKS if all(map(NUMBERS[mark].fullmatch, column))} for column in columns]
    certain = {mark for marks in possible if len(marks) == 1 for mark in marks}
    values = []
    for index, (column, marks) in enumerate(zip(columns, possible, strict=True), start=1):
        if not marks:
            examples = [next(text for text in column if not NUMBERS[mark].fullmatch(text)) for mark in MARKS]
            raise ValueError(f"column {index} mixes decimal commas and points, as in {' and '.join(examples)}")
        readings = {mark: [_value(text, mark) for text in column] for mark in marks}
        if len(marks) == 2 and readings["."] != readings[","]:
            marks = certain if len(certain) == 1 else {_likely_mark(column, index)}
        values.append(readings[min(marks)])
    if not np.isfinite(values).all():
        raise ValueError("it has a number that is too large")
    return np.array(values)


def _likely_mark(column: Sequence[str], index: int) -> str:
    """Return the decimal mark of a column whose every point or comma has three digits after it, if it can be told."""
    marked = [text for text in column if set(text) & set(MARKS)]
    if len(marked) == len(column) and all("." in text for text in column):
        return "."  # This is how any program writes three decimals.
    raise ValueError(
        f"in column {index}, {marked[0]} may have a decimal mark or grouped thousands; save it without grouping, and "
        "with more or fewer than three decimals"
    )


def _value(text: str, mark: str) -> float:
    plain = text.lower().replace("−", "-").replace("d", "e")
    return float(re.sub(rf"[^-+\de{mark}]", "", plain).replace(mark, "."))
