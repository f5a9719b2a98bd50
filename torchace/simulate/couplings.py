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
from scipy.spatial.transform import Rotation

from ..graph import Graph
from ..io.model_file import as_model
from ..model.ace import ACE

__all__ = ["PairCoupling", "onsite_anisotropy", "pair_coupling"]

_GOLDEN = (1 + np.sqrt(5)) / 2
ICOSAHEDRON = np.array([np.roll([0, a, b * _GOLDEN], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
ICOSAHEDRON /= np.linalg.norm(ICOSAHEDRON[0])
"""The mean over these twelve directions is the mean over the sphere, for polynomials up to degree 5."""


class PairCoupling(NamedTuple):
    """In eV. A positive exchange is ferromagnetic."""

    exchange: float  # J
    dzyaloshinskii_moriya: np.ndarray  # D, (3,)
    anisotropic_exchange: np.ndarray  # Γ, (3, 3), symmetric and traceless


def pair_coupling(atoms: Atoms, model: ACE | str | os.PathLike[str], i: int, j: int) -> PairCoupling:
    """The part of the energy that is bilinear in the directions of atoms i and j, with all other moments as they are.

    In a periodic cell it is the sum over the images of j, so the cell must hold only one of them within the cutoff.
    """
    model, graph, moments = _prepared(atoms, model, [i, j])
    i, j = i % len(atoms), j % len(atoms)
    images = int(((graph.edge_index[0] == i) & (graph.edge_index[1] == j)).sum())
    if i == j or images > 1:
        problem = "are the same" if i == j else f"interact through {images} periodic images; use a supercell"
        raise ValueError(f"atoms {i} and {j} {problem}")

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
    """K_i, symmetric and traceless, in eV. The eigenvector of its largest eigenvalue is the easy axis.

    All other moments are averaged over rigid rotations, so that biquadratic exchange with them does not count.
    """
    model, graph, moments = _prepared(atoms, model, [i])
    if not model.config.spin_orbit:
        return np.zeros((3, 3))
    rotated = moments @ Rotation.create_group("I").as_matrix()
    states = np.repeat(rotated[None], len(ICOSAHEDRON), axis=0)
    states[:, :, i] = np.linalg.norm(moments[i]) * ICOSAHEDRON[:, None]
    energies = _energies(model, graph, states.reshape(-1, *moments.shape)).reshape(states.shape[:2]).mean(1)
    return -15 / 2 * np.einsum("k,ka,kb->ab", energies - energies.mean(), ICOSAHEDRON, ICOSAHEDRON) / len(energies)


def _prepared(atoms: Atoms, model: ACE | str | os.PathLike[str], sites: list[int]) -> tuple[ACE, Graph, np.ndarray]:
    model = as_model(model)
    if "magmoms" not in model.inputs or "energy" not in model.heads:
        raise ValueError("magnetic couplings need a model of the energy that depends on moments")
    graph = model.graph(atoms)
    moments = graph.inputs["magmoms"].cpu().numpy()
    for site in sites:
        if not -len(atoms) <= site < len(atoms) or not moments[site].any():
            raise ValueError(f"the structure has no atom {site} with a moment")
    return model, graph, moments


def _energies(model: ACE, graph: Graph, states: np.ndarray) -> np.ndarray:
    """Relative to their mean, for one geometry with each set of moments."""
    graphs = (
        graph._replace(inputs={**graph.inputs, "magmoms": m.to(graph.positions)}) for m in torch.from_numpy(states)
    )
    energies = np.array([model.predict(each, ["energy"])["energy"] for each in graphs])
    return energies - energies.mean()
