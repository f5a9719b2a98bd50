"""The options of a model."""

from dataclasses import dataclass, field
from typing import Literal

__all__ = ["ModelConfig"]


@dataclass(frozen=True)
class ModelConfig:
    """The basis of a model. Training chooses from the data whatever is left unset.

    Args:
        elements: Chemical symbols, such as [H, O].
        cutoff: The range of the one-particle functions, in Å.
        pair_cutoffs: Other ranges for some pairs of elements, such as {H-H: 4.0}.
        radial: The radial functions.
        r0: The length in the Chebyshev functions' distance transform, in Å, best near twice the shortest distance.
            One number, or one for each pair of elements.
        max_degree: The highest degree of a product of 1, 2, ... one-particle functions, such as [12, 12, 11]. Its
            length is the correlation order. The degree is the sum of n + l_weight * l over the factors.
        property_degrees: Another max_degree for some properties, such as {energy: [16, 14, 12, 10]}.
        l_weight: The cost of a unit of angular momentum in the degree.
    """

    elements: tuple[str, ...] | None = None
    cutoff: float | None = None
    pair_cutoffs: dict[str, float] = field(default_factory=dict)
    radial: Literal["chebyshev", "bessel"] = "chebyshev"
    r0: float | dict[str, float] | None = None
    max_degree: tuple[float, ...] | None = None
    property_degrees: dict[str, tuple[float, ...]] = field(default_factory=dict)
    l_weight: float = 1.0

    def __post_init__(self) -> None:
        if self.cutoff is not None and not 0 < self.cutoff < float("inf"):
            raise ValueError(f"cutoff is {self.cutoff}; it must be a positive length in Å")
        if not self.l_weight >= 0.1:
            raise ValueError(f"l_weight is {self.l_weight}; it must be at least 0.1")

    def degrees(self, name: str) -> tuple[float, ...]:
        """The degree limits of one property."""
        limits = self.property_degrees.get(name, self.max_degree)
        if limits is None:
            raise ValueError(f"the model config has no degree limits for '{name}'; set max_degree, like [12, 10, 8]")
        return tuple(limits)

    def pair_matrix(self, option: str, values: dict[str, float], default: float | None) -> list[list[float]]:
        """Values keyed like `"H-O"`, in either order, as a symmetric matrix over the elements."""
        elements = self.elements or ()
        for pair in values:
            if pair.count("-") != 1 or not set(pair.split("-")) <= set(elements):
                raise ValueError(f"{option} has the key {pair!r}; expected two of {list(elements)}, joined by '-'")

        def lookup(a: str, b: str) -> float:
            value = values.get(f"{a}-{b}", values.get(f"{b}-{a}", default))
            if value is None:
                raise ValueError(f"{option} has no value for {a}-{b}")
            return value

        return [[lookup(a, b) for b in elements] for a in elements]
