"""Keeping an element's crystals from falling below its ground state at volumes that the data lack.

Far from its data, a polynomial takes any value, and dynamics falls into such holes. So the energies of some lattices
are bounded from below by a fraction of the universal binding curve (Rose et al., Phys. Rev. B 29, 2963):

    E(V) - E₀ = C [1 - (1 + a) e^(-a)]        a = η [(V/V₀)^(1/3) - 1]        C = 9 B V₀ / η²

The solution is the most probable one within those bounds. The labels hardly notice, since they say little there.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from torchace import ACE
from torchace.model.design import Design
from torchace.neighbours import distances
from torchace.runtime.domain import is_condensed

from ...data.dataset import Dataset, Example

LATTICES = ("fcc", "bcc", "sc", "diamond")
VOLUMES = np.concatenate([np.geomspace(0.18, 1, 90, endpoint=False), np.geomspace(1, 9, 50)])
"""Relative to the ground state's. A polynomial swings fastest under compression."""

ETA = 5.0
"""The binding curve's anharmonicity, which is between 4 and 6 for most metals and semiconductors."""

FRACTION = 0.2
"""Of that curve. Another lattice may have its minimum at another volume, and lie below the ground state's own curve."""

SLACK, LONE_SLACK = 0.001, 0.05
"""In units of C: the width of the bounds, which lets labels overrule them, and of a lone atom's expected energy."""

STRAIN = 0.015
STIFFNESS = 2.0
"""eV/Å². With springs this soft, a frame's forces bound how far its energy can lie above the ground state's."""


class Rows(NamedTuple):
    """Energies per atom without the core, as values + X @ (a change of the weights)."""

    values: np.ndarray
    X: np.ndarray

    def at(self, change: np.ndarray) -> np.ndarray:
        return self.values + self.X @ change


class Element(NamedTuple):
    """What is needed to bound the crystals of one element."""

    lowest: float  # eV/atom: of its frames
    excess: float  # eV/atom: the most by which that can lie above the ground state
    strained: Rows  # that frame, compressed, as it is, and expanded
    volumes: np.ndarray  # of the crystals, relative to that frame's
    crystals: Rows
    lone: Rows | None  # unless it has a reference energy


def ground_states(data: Dataset, cutoff: float) -> dict[str, Example]:
    """For each element that has crystals or liquids of its own, the frame with the lowest energy per atom."""
    pure = [
        example
        for example in data.examples
        if np.isfinite(example.labels.get("energy", np.nan)).all()
        and len(example.frame.atoms.symbols.species()) == 1
        and example.frame.atoms.pbc.all()
    ]
    found: dict[str, Example] = {}
    for example in sorted(pure, key=_energy):
        symbol = example.frame.atoms.symbols[0]
        if symbol not in found and is_condensed(example.frame.atoms, cutoff):
            found[symbol] = example
    return found


def _energy(example: Example) -> float:
    return example.labels["energy"].item() / len(example.frame.atoms)


def crystal(symbol: str, lattice: str, volume: float) -> Atoms:
    """With this volume per atom, in Å³."""
    atoms = bulk(symbol, lattice, a=1.0)
    return scaled(atoms, (volume * len(atoms) / atoms.get_volume()) ** (1 / 3))


def scaled(atoms: Atoms, factor: float) -> Atoms:
    return Atoms(atoms.numbers, atoms.positions * factor, cell=atoms.cell * factor, pbc=atoms.pbc)


@torch.no_grad()
def elements_to_bound(model: ACE, data: Dataset) -> list[Element]:
    """With the model's present weights.

    An energy that depends on inputs has no one ground state, and the last of its layers has too few weights to spare.
    """
    if model.inputs or model.heads["energy"].maps or model.tables.embedding:
        return []
    found = []
    for symbol, example in ground_states(data, model.cutoff).items():
        atoms, forces = example.frame.atoms, np.nan_to_num(example.labels.get("forces", np.zeros((1, 3))))
        volumes, crystals = zip(*_crystals(model, symbol, atoms.get_volume() / len(atoms)), strict=True)
        found.append(
            Element(
                lowest=_energy(example),
                excess=float(np.square(forces).sum(1).mean()) / (2 * STIFFNESS),
                strained=_rows(model, [scaled(atoms, 1 + STRAIN * sign) for sign in (-1, 0, 1)]),
                volumes=np.array(volumes),
                crystals=_rows(model, crystals),
                lone=None if symbol in model.reference_energies else _rows(model, [Atoms(symbol)]),
            )
        )
    return found


def _crystals(model: ACE, symbol: str, volume: float) -> Iterator[tuple[float, Atoms]]:
    """Less those deep in the core, where nothing is left of the expansion."""
    core, index = model.tables.core, model.elements.index(symbol)
    deepest = core["inner"][index][index] - core["inner_width"][index][index] if core else 0.0
    for lattice in LATTICES:
        nearest = distances(crystal(symbol, lattice, 8.0), 3.0)[1].min() / 2  # for a volume of one
        for relative in VOLUMES:
            if nearest * (relative * volume) ** (1 / 3) > 0.97 * deepest:
                yield relative, crystal(symbol, lattice, relative * volume)


def _rows(model: ACE, structures: Sequence[Atoms]) -> Rows:
    head, device = model.heads["energy"], next(model.parameters()).device
    core, head.core = head.core, None
    try:
        values, X = [], []
        for start in range(0, len(structures), 32):
            graph = model.graph(structures[start : start + 32]).to(device)
            values.append(model(graph, ["energy"])["energy"] / graph.sizes())
            X.append((Design(model, graph).rows(model.describe("energy"), 0)[:, :, 0] / graph.sizes()).T)
    finally:
        head.core = core
    return Rows(torch.cat(values).numpy(force=True), torch.cat(X).numpy(force=True))


def binding_curve(volumes: np.ndarray) -> np.ndarray:
    """In units of C, for volumes relative to the ground state's."""
    a = ETA * (volumes ** (1 / 3) - 1)
    return 1 - (1 + a) * np.exp(-a)


def correction(
    elements: Sequence[Element], change: np.ndarray, covariance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """What to add to a change of the weights, such that it keeps within the bounds at the least cost in probability.

    `covariance(X)` is the posterior's covariance times Xᵀ. With it as Σ, the result is Σ Xᵀ λ for multipliers λ ≥ 0.
    """
    rows, deficits, slacks = [], [], []
    for element in elements:
        compressed, level, expanded = element.strained.at(change)
        cohesion = (compressed - 2 * level + expanded) / (STRAIN * ETA) ** 2
        if cohesion <= 0:  # The frame is no solid's minimum.
            continue
        floor = element.lowest + FRACTION * cohesion * binding_curve(element.volumes)
        floor -= element.excess * (binding_curve(element.volumes) < 0.1)
        rows.append(element.crystals.X)
        deficits.append(floor - element.crystals.at(change))
        slacks.append(np.full(len(floor), SLACK * cohesion))
        if element.lone:  # Bounds from both sides hold it near its value.
            deficit = element.lowest + cohesion - element.lone.at(change)
            rows += [element.lone.X, -element.lone.X]
            deficits += [deficit, -deficit]
            slacks.append(np.full(2, LONE_SLACK * cohesion))
    if not rows:
        return np.zeros_like(change)
    X, deficit, slack = np.vstack(rows), np.concatenate(deficits), np.concatenate(slacks)
    moves = covariance(X)
    K = X @ moves
    scale = np.sqrt(K.diagonal().clip(0) + slack**2)
    K = (K + K.T) / 2 + np.diag(slack**2 + (1e-6 * scale) ** 2)  # The second term is for rounding errors.
    L = cholesky(K / scale / scale[:, None], lower=True)
    multipliers = nnls(L.T, solve_triangular(L, deficit / scale, lower=True), maxiter=50 * len(L))[0]
    return moves @ (multipliers / scale)
