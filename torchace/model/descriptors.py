"""The basis functions themselves, as descriptors of atomic environments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms

from ..graph import Graph
from ..irreps import parse_irreps
from ..nn.expansion import Expansion
from .build import build_atomic_base, build_basis, selection_of
from .config import ModelConfig

__all__ = ["Descriptors", "descriptors"]


class Descriptors(NamedTuple):
    """The values of the basis functions B on each atom, with the name and the correlation order of each function.

    Attributes:
        values: The functions' components, as (atoms of all structures, functions, 2L + 1). They have no unit.
        labels: What each function is, such as `A(H, n=1, l=1) A(O, n=2, l=1) -> 0e, coupling 0`.
        orders: The number of neighbours' factors in each function.
    """

    values: np.ndarray
    labels: list[str]
    orders: np.ndarray


def descriptors(structures: Atoms | Sequence[Atoms], config: ModelConfig, irrep: str = "0e") -> Descriptors:
    """Return the basis B of every atom, for one irrep. Its functions of order 2 are those of λ-SOAP, with λ = L.

    The couplings are orthonormal, and each product of the same factors appears once, whatever their order.

    Args:
        structures: One ASE structure, or several.
        config: The basis; `elements`, `cutoff` in Å and `max_degree` must be set.
        irrep: The symmetry of the functions, such as `"0e"`, `"1o"` or `"2e"`.
    """
    irreps = parse_irreps(irrep)
    if len(irreps) != 1 or not config.elements or config.cutoff is None:
        raise ValueError(
            f"descriptors need one irrep, not {irrep!r}, and a config with elements, cutoff and max_degree"
        )
    tables = build_basis(config, [[(selection_of(config, "descriptors"), irreps[0])]])
    base = build_atomic_base(config, tables)
    expansion = Expansion(base, irreps[0], tables.couplings[0][0])
    frames = [structures] if isinstance(structures, Atoms) else structures
    if not frames:
        raise ValueError("no structures were given")
    graphs = (Graph.from_atoms(atoms, base.cutoff, [used.tensor for used in base.inputs]) for atoms in frames)
    with torch.no_grad():
        values = np.concatenate([expansion.basis(base(graph)).numpy() for graph in graphs])
    orders = np.array([sum(not factor.own for factor in product) for product in expansion.products()])
    return Descriptors(values, expansion.labels(), orders)
