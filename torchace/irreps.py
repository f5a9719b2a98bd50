"""Irreducible representations of O(3), in e3nn's notation and real basis."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

__all__ = ["Irrep"]


class Irrep(NamedTuple):
    """Angular momentum `l` and parity `p` (+1 or -1), written `0e`, `1o`, `1e`, ..."""

    l: int
    p: int

    @property
    def dim(self) -> int:
        return 2 * self.l + 1

    def products(self, other: "Irrep") -> Iterator["Irrep"]:
        """The irreps in self ⊗ other, each of which occurs once."""
        for l in range(abs(self.l - other.l), self.l + other.l + 1):
            yield Irrep(l, self.p * other.p)

    def __str__(self) -> str:
        return f"{self.l}{'e' if self.p == 1 else 'o'}"


SCALAR = Irrep(0, 1)
VECTOR = Irrep(1, -1)


def harmonic_irrep(l: int) -> Irrep:
    """How Y_l of a bond direction transforms."""
    return Irrep(l, (-1) ** l)


def parse_irreps(irreps: object) -> tuple[Irrep, ...]:
    """`"2x0e+1o"`, or an `e3nn.o3.Irreps`, as one entry per copy."""
    parsed: list[Irrep] = []
    for term in str(irreps).split("+"):
        match = re.fullmatch(r"\s*(?:(\d+)x)?(\d+)([eo])\s*", term)
        if not match:
            raise ValueError(f"cannot read the irreps {str(irreps)!r}; write them like '2x0e+1o+2e'")
        copies, l, parity = match.groups()
        parsed += [Irrep(int(l), 1 if parity == "e" else -1)] * int(copies or 1)
    return tuple(parsed)


def format_irreps(irreps: Iterable[Irrep]) -> str:
    """The inverse of `parse_irreps`."""
    runs = [(len(list(run)), irrep) for irrep, run in groupby(irreps)]
    return "+".join(f"{copies}x{irrep}" if copies > 1 else str(irrep) for copies, irrep in runs)
