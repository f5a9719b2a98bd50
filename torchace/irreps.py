"""Irreducible representations, in e3nn's notation and real basis."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple


class Irrep(NamedTuple):
    """How a multiplet transforms. Written `0e`, `1o`, ..., with a prime if it is time-odd and `s1` for spin 1.

    A moment is `1e'` with spin-orbit coupling, `0e's1` without it, and `0e'` if it is collinear.
    """

    l: int  # under rotations of the lattice
    p: int  # under inversion: +1 or -1
    t: int = 1  # under time reversal: +1 or -1
    s: int = 0  # under rotations of the spins alone. Its components run fastest.

    @property
    def dim(self) -> int:
        """The number of components of a multiplet."""
        return (2 * self.l + 1) * (2 * self.s + 1)

    def products(self, other: "Irrep") -> Iterator["Irrep"]:
        """Yield the irreps in self ⊗ other, each of which occurs once."""
        for l in range(abs(self.l - other.l), self.l + other.l + 1):
            for s in range(abs(self.s - other.s), self.s + other.s + 1):
                yield Irrep(l, self.p * other.p, self.t * other.t, s)

    def __str__(self) -> str:
        parity = "e" if self.p == 1 else "o"
        prime = "'" if self.t == -1 else ""
        spin = f"s{self.s}" if self.s > 0 else ""
        return f"{self.l}{parity}{prime}{spin}"


SCALAR = Irrep(0, 1)
VECTOR = Irrep(1, -1)


def harmonic_irrep(l: int) -> Irrep:
    """Return the irrep of the harmonics Y_l of a bond's direction."""
    return Irrep(l, (-1) ** l)


def parse_irreps(irreps: object) -> tuple[Irrep, ...]:
    """Return the irreps of a text such as `"2x0e+1o"`, or of an `e3nn.o3.Irreps`, with one entry for each copy."""
    parsed: list[Irrep] = []
    for term in str(irreps).split("+"):
        match = re.fullmatch(r"\s*(?:(\d+)x)?(\d+)([eo])(')?(?:s(\d+))?\s*", term)
        if not match:
            raise ValueError(f"cannot read the irreps {str(irreps)!r}; write them like '2x0e+1o+2e'")
        copies, l, parity, prime, s = match.groups()
        irrep = Irrep(l=int(l), p=1 if parity == "e" else -1, t=-1 if prime else 1, s=int(s or 0))
        parsed += [irrep] * int(copies or 1)
    return tuple(parsed)


def format_irreps(irreps: Iterable[Irrep]) -> str:
    """Return the text that `parse_irreps` reads as these irreps."""
    runs = [(len(list(run)), irrep) for irrep, run in groupby(irreps)]
    return "+".join(f"{copies}x{irrep}" if copies > 1 else str(irrep) for copies, irrep in runs)
