"""Reading the fields of a potential file, with errors that name the file and the field. Nothing is evaluated."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


def read_text(path: Path) -> str:
    data = path.read_bytes()
    is_utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")  # by its byte order mark
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def without_comments(text: str) -> list[str]:
    """Return the lines that hold something once their comments are taken off."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    return [line for line in lines if line]


class Fields:
    """Named values of one part of a file. They may be text, numbers or nested lists."""

    def __init__(self, where: object, values: Any) -> None:
        if not isinstance(values, Mapping):
            raise ValueError(f"{where}: expected named fields, but found {str(values)[:40]!r}")
        self.where = where
        self.values = values

    def error(self, name: object, problem: str) -> ValueError:
        """Return an error that names the file, the field and its problem."""
        return ValueError(f"{self.where}: '{name}' {problem}")

    def get(self, name: object, default: Any = None) -> Any:
        value = self.values.get(name, default)
        if value is None:
            raise self.error(name, "is missing")
        return value

    def part(self, name: object) -> "Fields":
        """Return the fields that are nested under a name."""
        return Fields(f"{self.where}, {list(name) if isinstance(name, tuple) else name}", self.get(name))

    def array(
        self, name: str, *shape: int, default: Any = None, low: float = -np.inf, high: float = np.inf
    ) -> np.ndarray:
        """Return a field as an array of finite numbers within [low, high]. One entry of `shape` may be -1."""
        value = self.get(name, default)
        try:
            words = value.translate(str.maketrans("{},", "   ")).split() if isinstance(value, str) else value
            numbers = np.array(words, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise self.error(name, f"is not made of numbers: {str(value)[:40]!r}") from None
        size = int(np.prod([abs(length) for length in shape]))
        if -1 in shape:
            if numbers.size % max(size, 1):
                raise self.error(name, f"has {numbers.size} numbers; expected a multiple of {size}")
        elif numbers.size != size:
            raise self.error(name, f"has {numbers.size} numbers; expected {size}")
        wrong = numbers[~(np.isfinite(numbers) & (low <= numbers) & (numbers <= high))]
        if wrong.size:
            raise self.error(name, f"holds {wrong.flat[0]:g}; expected a finite number from {low:g} to {high:g}")
        return numbers.reshape(shape)

    def integers(self, name: str, *shape: int, default: Any = None, low: float = 0, high: float = 1e9) -> np.ndarray:
        numbers = self.array(name, *shape, default=default, low=low, high=high)
        if (numbers % 1).any():
            raise self.error(name, "must be whole")
        return numbers.astype(int)

    def number(self, name: str, default: float | None = None, low: float = -np.inf, high: float = np.inf) -> float:
        return float(self.array(name, default=default, low=low, high=high))

    def integer(self, name: str, default: int | None = None, low: float = 0, high: float = 1e9) -> int:
        return int(self.integers(name, default=default, low=low, high=high))

    def choice(self, name: str, options: tuple[str, ...], default: str | None = None) -> str:
        value = str(self.get(name, default)).strip()
        if value not in options:
            raise self.error(name, f"is {value[:40]!r}, which is not supported; expected one of {', '.join(options)}")
        return value
