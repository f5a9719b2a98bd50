"""The bonds along which charge can move: their weights, the potential that drives it, and the fragments they join.

`torchace.nn.charge_flow` has the equations, and the same steps in plain torch.
"""

from typing import NamedTuple

import numpy as np

from .backend import kernel, step
from .bonds import Geometry, bond_vector, edges_of

STEPS, STRIDE, MOMENTUM = 16, 1.5, 0.55
"""The iteration for the potential takes this many steps, of this length and with this momentum.

It is stable for any bonds, and converges to 1 % across about three cutoffs. Saved models depend on all three.
"""


class Links(NamedTuple):
    """The bonds within the cutoff, sorted by centre."""

    starts: np.ndarray  # (atoms + 1,)
    neighbour: np.ndarray  # (links,)
    weight: np.ndarray  # (links,): w_ij
    total: np.ndarray  # (atoms,): 1 + Σ_j w_ij
    pull: np.ndarray  # (atoms, 3): Σ_j w_ij r_ij

    @classmethod
    def of(cls, geometry: Geometry, numbers: np.ndarray, cutoffs: np.ndarray) -> "Links":
        """Find the links of a geometry. `cutoffs` is in Å, and is indexed by two atomic numbers."""
        atoms, capacity = len(numbers), len(geometry.bonds.edges) + 1
        links = cls(
            np.zeros(atoms + 1, np.int64),
            np.empty(capacity, np.uint32),
            np.empty(capacity),
            np.empty(atoms),
            np.empty((atoms, 3)),
        )
        _fill_links(links, geometry, numbers, cutoffs)
        return links

    def potential(self, source: np.ndarray) -> np.ndarray:
        """Return the φ (atoms, X) whose `outflow` comes close to the source, by Jacobi's method with momentum."""
        columns = np.ascontiguousarray(source.T, float)
        phi = np.empty_like(columns)
        _relax(phi, self, columns, np.empty(len(source)))
        return phi.T

    def outflow(self, phi: np.ndarray) -> np.ndarray:
        """Return Σ_j w_ij (φ_i - φ_j), as (atoms, X)."""
        columns = np.ascontiguousarray(phi.T)
        out = np.empty_like(columns)
        _outflow(out, self, columns)
        return out.T


@kernel
def _fill_links(links: Links, geometry: Geometry, numbers: np.ndarray, cutoffs: np.ndarray) -> None:
    link = 0
    for i in range(len(numbers)):
        total, pull_x, pull_y, pull_z = 1.0, 0.0, 0.0, 0.0
        for edge in range(*edges_of(geometry, i)):
            j, x, y, z = bond_vector(geometry, i, edge)
            ratio = (x * x + y * y + z * z) / cutoffs[numbers[i], numbers[j]] ** 2
            w = max(1 - ratio * ratio, 0.0) ** 2
            total, pull_x, pull_y, pull_z = total + w, pull_x + w * x, pull_y + w * y, pull_z + w * z
            links.neighbour[link], links.weight[link] = j, w
            link += w > 0
        links.starts[i + 1], links.total[i] = link, total
        links.pull[i, 0], links.pull[i, 1], links.pull[i, 2] = pull_x, pull_y, pull_z


@kernel
def _relax(phi: np.ndarray, links: Links, source: np.ndarray, change: np.ndarray) -> None:
    for column in range(len(phi)):
        own = phi[column]
        for i in range(len(own)):
            own[i] = change[i] = STRIDE * source[column, i] / links.total[i]
        for _ in range(STEPS - 1):
            for i in range(len(own)):
                missing = source[column, i] - _outflow_of(links, own, i)
                change[i] = MOMENTUM * change[i] + STRIDE * missing / links.total[i]
            for i in range(len(own)):
                own[i] += change[i]


@step
def _outflow_of(links: Links, phi: np.ndarray, i: int) -> float:
    inflow = 0.0
    for link in range(np.uint64(links.starts[i]), np.uint64(links.starts[i + 1])):
        inflow += links.weight[link] * phi[links.neighbour[link]]
    return (links.total[i] - 1) * phi[i] - inflow


@kernel
def _outflow(out: np.ndarray, links: Links, phi: np.ndarray) -> None:
    for column in range(len(phi)):
        for i in range(phi.shape[1]):
            out[column, i] = _outflow_of(links, phi[column], i)


class Fragments(NamedTuple):
    """The groups of atoms that are connected through distances below the cutoff."""

    first: np.ndarray  # (atoms,): the lowest index in each atom's fragment
    cells: np.ndarray  # (atoms, 3): whole cells to move each atom by, so that its fragment is in one piece
    endless: np.ndarray  # (atoms,): its fragment is connected to its own periodic images, as a crystal is

    @classmethod
    def of(cls, geometry: Geometry, numbers: np.ndarray, cutoffs: np.ndarray) -> "Fragments":
        """Find the fragments of a geometry. `cutoffs` is in Å, and is indexed by two atomic numbers."""
        atoms = len(numbers)
        fragments = cls(np.full(atoms, -1), np.zeros((atoms, 3), np.int64), np.zeros(atoms, bool))
        _fill_fragments(fragments, geometry, numbers, cutoffs, np.empty(atoms, np.int64))
        return fragments


@kernel
def _fill_fragments(
    fragments: Fragments, geometry: Geometry, numbers: np.ndarray, cutoffs: np.ndarray, queue: np.ndarray
) -> None:
    """Search breadth first from each atom that no search has reached yet."""
    first, cells, edges = fragments.first, fragments.cells, geometry.bonds.edges
    for start in range(len(numbers)):
        if first[start] >= 0:
            continue
        first[start], queue[0] = start, start
        done, found, endless = 0, 1, False
        while done < found:
            i, done = queue[done], done + 1
            for edge in range(*edges_of(geometry, i)):
                if endless and first[edges[edge, 0]] >= 0:
                    continue
                j, x, y, z = bond_vector(geometry, i, edge)
                if x * x + y * y + z * z >= cutoffs[numbers[i], numbers[j]] ** 2:
                    continue
                for axis in range(3):
                    if first[j] < 0:
                        cells[j, axis] = cells[i, axis] + edges[edge, 1 + axis]
                    elif cells[j, axis] != cells[i, axis] + edges[edge, 1 + axis]:
                        endless = True
                if first[j] < 0:
                    first[j], queue[found], found = start, j, found + 1
        for member in range(found):
            fragments.endless[queue[member]] = endless
