"""Model Hamiltonians, written directly in torch, as teachers and as right answers."""

import numpy as np
import torch
from ase.build import bulk
from ase.neighborlist import neighbor_list

from torchace_training import train

CUTOFF = 3.5


def smooth(r):
    return torch.exp(2.5 - r) * (1 - (r / CUTOFF) ** 2) ** 2


def heisenberg(i, j, bonds, m):
    return -0.05 * (smooth(bonds.norm(dim=1)) * (m[i] * m[j]).sum(1)).sum()


def three_atom_dm(i, j, bonds, m):
    """Fert and Levy's form: atom i mediates D ∝ r_ij × r_ik between its neighbours j and k."""
    a, b = torch.nonzero(i[:, None] == i[None, :]).T
    u = bonds / bonds.norm(dim=1, keepdim=True) * smooth(bonds.norm(dim=1))[:, None]
    return 0.1 * (torch.linalg.cross(u[a], u[b]) * torch.linalg.cross(m[j[a]], m[j[b]])).sum()


def with_labels(atoms, hamiltonian, key="initial_magmoms"):
    """Attach the energy of hamiltonian(centres, neighbours, bond vectors, state), and its derivatives."""
    i, j, shifts = map(torch.from_numpy, neighbor_list("ijS", atoms, CUTOFF))
    r, state = (torch.tensor(atoms.arrays[name], requires_grad=True) for name in ("positions", key))
    energy = hamiltonian(i, j, r[j] - r[i] + shifts.double() @ torch.from_numpy(atoms.cell.array), state)
    by_r, by_state = (g.detach().numpy() for g in torch.autograd.grad(energy, [r, state], materialize_grads=True))
    atoms.info["energy"], atoms.arrays["forces"] = energy.item(), -by_r
    if key == "initial_charges":
        atoms.arrays["electronegativities"] = by_state
    else:
        atoms.arrays["magnetic_forces"] = -by_state
        if state.ndim == 2:
            atoms.arrays["torques"] = np.cross(atoms.arrays[key], -by_state)
    return atoms


def iron(seed, repeat=2, rattle=0.05, length=2.2):
    """bcc, with random directions. The cutoff lies between the second shell of neighbours and the third."""
    atoms = bulk("Fe", a=2.87, cubic=True) * repeat
    random = np.random.default_rng(seed)
    atoms.positions += random.uniform(-rattle, rattle, (len(atoms), 3))
    directions = random.normal(size=(len(atoms), 3))
    atoms.arrays["initial_magmoms"] = length * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return atoms


def fit(frames, targets, **model):
    options = {"targets": targets, "model": {"cutoff": CUTOFF} | model, "direct": {"max_iterations": 20}}
    return train(train=frames, out=None, quiet=True, **options).model


def relative_error(model, frames, name):
    """The RMSE as a fraction of the labels' spread."""
    labels = np.array([{**atoms.info, **atoms.arrays}[name] for atoms in frames])
    return (
        np.sqrt(np.mean((np.array([model.predict(atoms, [name])[name] for atoms in frames]) - labels) ** 2))
        / labels.std()
    )
