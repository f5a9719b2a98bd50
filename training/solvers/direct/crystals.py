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
from torchace.model.last_layer import LastLayer
from torchace.model.reduced import without_core
from torchace.neighbours import distances
from torchace.runtime.domain import is_condensed

from ...data.dataset import Dataset, Example

LATTICES = ("fcc", "bcc", "sc", "diamond")
VOLUMES = np.concatenate([np.geomspace(0.18, 1, 90, endpoint=False), np.geomspace(1, 9, 50)])
"""The volumes that are bounded, relative to the ground state's. A polynomial swings fastest under compression."""

ETA = 5.0
"""The binding curve's anharmonicity, which is between 4 and 6 for most metals and semiconductors."""

FRACTION = 0.2
"""The bound is this share of the curve. Another lattice may have its minimum at another volume, and lie below it."""

SLACK, LONE_SLACK = 0.001, 0.05
"""The widths, in units of C, of the bounds, which lets labels overrule them, and of a lone atom's expected energy."""

STRAIN = 0.015
STIFFNESS = 2.0
"""With springs this soft, in eV/Å², a frame's forces bound how far its energy can lie above the ground state's."""


class EnergyRows(NamedTuple):
    """The energies of some structures without the core, in eV/atom, as values + X @ (a change of the coefficients)."""

    values: np.ndarray
    X: np.ndarray

    def at(self, change: np.ndarray) -> np.ndarray:
        """Return the energies in eV/atom after this change of the coefficients."""
        return self.values + self.X @ change


class CrystalBounds(NamedTuple):
    """What is needed to bound the crystals of one element."""

    lowest: float  # eV/atom: the lowest energy among its frames
    excess: float  # eV/atom: the most by which that can lie above the ground state
    strained: EnergyRows  # that frame, compressed, as it is, and expanded
    volumes: np.ndarray  # of the crystals, relative to that frame's
    crystals: EnergyRows
    lone: EnergyRows | None  # its lone atom, unless that has a reference energy


def ground_states(data: Dataset, cutoff: float) -> dict[str, Example]:
    """Return the frame of lowest energy per atom for each element that has crystals or liquids of its own.

    Args:
        data: The labelled frames.
        cutoff: The range in Å by which a frame is judged to be condensed.
    """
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
    """Return the primitive cell of an element in one of `LATTICES`, with this volume per atom in Å³."""
    atoms = bulk(symbol, lattice, a=1.0)
    return scaled(atoms, (volume * len(atoms) / atoms.get_volume()) ** (1 / 3))


def scaled(atoms: Atoms, factor: float) -> Atoms:
    """Return a bare copy of a structure, with all its lengths multiplied by `factor`."""
    return Atoms(atoms.numbers, atoms.positions * factor, cell=atoms.cell * factor, pbc=atoms.pbc)


@torch.no_grad()
def crystal_bounds(energy: LastLayer, data: Dataset) -> list[CrystalBounds]:
    """Return the bounds of each element that has a ground state among the data, for the energy's present weights.

    An energy that depends on inputs has no one ground state, and the last of its layers has too few weights to spare,
    so those get none. Nor does a nonlinear one.
    """
    model = energy.model
    if model.inputs or model.heads["energy"].maps or model.tables.embedding:
        return []
    found = []
    for symbol, example in ground_states(data, model.cutoff).items():
        atoms, forces = example.frame.atoms, np.nan_to_num(example.labels.get("forces", np.zeros((1, 3))))
        volumes, crystals = zip(*_crystals(model, symbol, atoms.get_volume() / len(atoms)), strict=True)
        found.append(
            CrystalBounds(
                lowest=_energy(example),
                excess=float(np.square(forces).sum(1).mean()) / (2 * STIFFNESS),
                strained=_rows(energy, [scaled(atoms, 1 + STRAIN * sign) for sign in (-1, 0, 1)]),
                volumes=np.array(volumes),
                crystals=_rows(energy, crystals),
                lone=None if symbol in model.reference_energies else _rows(energy, [Atoms(symbol)]),
            )
        )
    return found


def _crystals(model: ACE, symbol: str, volume: float) -> Iterator[tuple[float, Atoms]]:
    """Yield the crystals to bound with their relative volumes, less those where the core leaves nothing of the rest."""
    core, index = model.tables.core, model.elements.index(symbol)
    deepest = core["inner"][index][index] - core["inner_width"][index][index] if core else 0.0
    for lattice in LATTICES:
        nearest = distances(crystal(symbol, lattice, 8.0), 3.0)[1].min() / 2  # for a volume of one
        for relative in VOLUMES:
            if nearest * (relative * volume) ** (1 / 3) > 0.97 * deepest:
                yield relative, crystal(symbol, lattice, relative * volume)


def _rows(energy: LastLayer, structures: Sequence[Atoms]) -> EnergyRows:
    values, X = [], []
    with without_core(energy.model) as model:
        for start in range(0, len(structures), 32):
            graph = model.graph(structures[start : start + 32]).to(energy.weights[0].device)
            values.append(model(graph, ["energy"])["energy"] / graph.sizes())
            X.append((energy.rows(Design(model, graph), model.describe("energy"))[:, :, 0] / graph.sizes()).T)
    return EnergyRows(torch.cat(values).numpy(force=True), torch.cat(X).numpy(force=True))


def binding_curve(volumes: np.ndarray) -> np.ndarray:
    """Return the universal binding curve in units of C, for volumes relative to the ground state's."""
    a = ETA * (volumes ** (1 / 3) - 1)
    return 1 - (1 + a) * np.exp(-a)


def correction(
    elements: Sequence[CrystalBounds], change: np.ndarray, covariance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return what to add to a change of the coefficients to keep it in bounds, at the least cost in probability.

    That is Σ Xᵀ λ, for the posterior's covariance Σ and multipliers λ ≥ 0.

    Args:
        elements: The bounds of each element.
        change: The most probable change without the bounds.
        covariance: Gives Σ Xᵀ for any rows X.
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
