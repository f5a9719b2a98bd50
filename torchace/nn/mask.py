"""Setting the values of some elements' atoms to zero."""

from collections.abc import Iterable

from ase.data import atomic_numbers
from torch import Tensor

from ..graph import Graph


def zero_for_elements(values: Tensor, graph: Graph, symbols: Iterable[str]) -> Tensor:
    """Return the per-atom `values` (atoms, ...) with exact zeros for the atoms of these elements. It can be traced."""
    for symbol in symbols:
        chosen = graph.numbers == atomic_numbers[symbol]
        values = values.masked_fill(chosen.reshape(-1, *[1] * (values.ndim - 1)), 0.0)
    return values
