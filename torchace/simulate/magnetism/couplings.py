"""Reading the constants of a spin Hamiltonian out of a model.

In terms of the directions e of the moments, with each pair counted once,

    E = -Σ_(i<j) [J_ij e_i·e_j + D_ij·(e_i × e_j) + e_i·Γ_ij e_j] - Σ_i e_i·K_i e_i + ...

Each constant is a projection of the model's energy over the directions of the moments involved. Their lengths stay
fixed, so nothing depends on how the model extrapolates to lengths that it was not trained on.
"""

import os
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.geometry import find_mic, minkowski_reduce
from scipy.spatial.transform import Rotation

from ...graph import Graph, total_charge
from ...io.model_file import as_model
from ...model.ace import ACE
from ...runtime.domain import training_charge

__all__ = ["PairCoupling", "onsite_anisotropy", "pair_coupling"]

_GOLDEN = (1 + np.sqrt(5)) / 2
ICOSAHEDRON = np.array([np.roll([0, a, b * _GOLDEN], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
ICOSAHEDRON /= np.linalg.norm(ICOSAHEDRON[0])
"""The mean over these twelve directions is the mean over the sphere, for polynomials up to degree 5."""

EQUALLY_NEAR = 1e-6
"""An image of an atom takes its place only if it is nearer by more than this many Å."""


class PairCoupling(NamedTuple):
    """The constants of one pair in E = -[J e_i·e_j + D·(e_i × e_j) + e_i·Γ e_j], for the directions e of its moments.

    Attributes:
        exchange: J, in eV. It is positive for a ferromagnetic pair.
        dzyaloshinskii_moriya: D, as (3,), in eV.
        anisotropic_exchange: Γ, as (3, 3), in eV. It is symmetric and traceless.
    """

    exchange: float  # J
    dzyaloshinskii_moriya: np.ndarray  # D, (3,)
    anisotropic_exchange: np.ndarray  # Γ, (3, 3), symmetric and traceless


def pair_coupling(atoms: Atoms, model: ACE | str | os.PathLike[str], i: int, j: int) -> PairCoupling:
    """Return the `PairCoupling`, in eV, of the part of the energy that is bilinear in two moments' directions.

    All other moments stay as they are. In a periodic cell the pair is atom i and the nearest image of j, or j itself if
    no image is nearer. The cell is repeated as far as needed for these two moments to turn without their images.

    Args:
        atoms: The structure, with its initial moments in µB.
        model: A magnetic model of the energy, or the path of one.
        i: The index of the first atom.
        j: The index of the second atom.
    """
    model, graph, moments, (i, j) = _prepared(atoms, model, [i, j])
    collinear = moments.ndim == 1
    directions = np.array([1.0, -1.0]) if collinear else ICOSAHEDRON
    states = np.tile(moments, (len(directions), len(directions), *[1] * moments.ndim))
    states[:, :, i] = np.linalg.norm(moments[i]) * directions[:, None]
    states[:, :, j] = np.linalg.norm(moments[j]) * directions[None, :]
    energies = _energies(model, graph, states.reshape(-1, *moments.shape)).reshape(states.shape[:2])
    projection = -directions.T @ energies @ directions / energies.size
    if collinear:
        return PairCoupling(float(projection), np.zeros(3), np.zeros((3, 3)))

    M = 9 * projection  # E = -e_i·M e_j, and the mean of e_a e_b is δ_ab/3.
    J, twist = np.trace(M) / 3, (M - M.T) / 2
    return PairCoupling(float(J), twist[[1, 2, 0], [2, 0, 1]], (M + M.T) / 2 - J * np.eye(3))


def onsite_anisotropy(atoms: Atoms, model: ACE | str | os.PathLike[str], i: int) -> np.ndarray:
    """Return the K (3, 3), in eV, of the energy -e·K e of one moment's direction e. It is symmetric and traceless.

    The eigenvector of its largest eigenvalue is the easy axis. All other moments are averaged over rigid rotations, so
    that biquadratic exchange with them does not count. So are the atom's own periodic images.

    Args:
        atoms: The structure, with its initial moments in µB.
        model: A magnetic model of the energy, or the path of one. Without spin-orbit coupling, K is zero.
        i: The index of the atom.
    """
    model, graph, moments, (i,) = _prepared(atoms, model, [i])
    if not model.config.spin_orbit:
        return np.zeros((3, 3))
    rotated = moments @ Rotation.create_group("I").as_matrix()
    states = np.repeat(rotated[None], len(ICOSAHEDRON), axis=0)
    states[:, :, i] = np.linalg.norm(moments[i]) * ICOSAHEDRON[:, None]
    energies = _energies(model, graph, states.reshape(-1, *moments.shape)).reshape(states.shape[:2]).mean(1)
    return -15 / 2 * np.einsum("k,ka,kb->ab", energies - energies.mean(), ICOSAHEDRON, ICOSAHEDRON) / len(energies)


def _prepared(
    atoms: Atoms, model: ACE | str | os.PathLike[str], sites: list[int]
) -> tuple[ACE, Graph, np.ndarray, list[int]]:
    """Return the model, the graph and the moments of a large enough supercell, and the sites' indices in it."""
    model = as_model(model)
    if "magmoms" not in model.inputs or "energy" not in model.heads:
        raise ValueError("magnetic couplings need a model of the energy that depends on moments")
    moments = model.graph(atoms).inputs["magmoms"]
    for site in sites:
        if not -len(atoms) <= site < len(atoms) or not moments[site].any():
            raise ValueError(f"the structure has no atom {site} with a moment")
    sites = [site % len(atoms) for site in sites]
    if len(set(sites)) < len(sites):
        raise ValueError(
            f"atoms {sites[0]} and {sites[1]} are the same; repeat the cell to pair an atom with its image"
        )
    graph = model.graph(_supercell(atoms, model, sites[0], sites[-1]))
    return model, graph, graph.inputs["magmoms"].cpu().numpy(), sites


def _supercell(atoms: Atoms, model: ACE, i: int, j: int) -> Atoms:
    """Return a supercell in which no atom's energy depends on both the pair and an image of either of its atoms.

    It starts with the given atoms, of which j has been moved to its image next to i.
    """
    if not atoms.pbc.any():
        return atoms
    cell = atoms.copy()
    cell.constraints = []
    bond = atoms.positions[j] - atoms.positions[i]
    nearest, distance = find_mic(bond, atoms.cell, atoms.pbc)
    if distance < np.linalg.norm(bond) - EQUALLY_NEAR:
        cell.positions[j] = atoms.positions[i] + nearest
    cell.cell = minkowski_reduce(atoms.cell.complete(), atoms.pbc)[0]

    reach = max(term.cutoff for term in model.terms if term.cutoff < np.inf)
    # Two moments meet in the energy of an atom between them, and so from twice as far as that atom looks.
    width = 2 * reach + distance
    repeats = np.ones(3, int)
    repeats[atoms.pbc] = np.ceil(width * np.linalg.norm(np.linalg.pinv(cell.cell.array[atoms.pbc]), axis=0))
    cell.info["total_charge"] = total_charge(atoms, training_charge(model.metadata)) * repeats.prod()
    return cell.repeat(repeats)


def _energies(model: ACE, graph: Graph, states: np.ndarray) -> np.ndarray:
    """Return the energy of one geometry with each set of moments in `states`, relative to their mean."""
    graphs = (
        graph._replace(inputs={**graph.inputs, "magmoms": m.to(graph.positions)}) for m in torch.from_numpy(states)
    )
    energies = np.array([model.predict(each, ["energy"])["energy"] for each in graphs])
    return energies - energies.mean()
