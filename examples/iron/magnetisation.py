"""Fit bcc iron to a Heisenberg Hamiltonian, and find its magnetisation against temperature by spin dynamics.

    python examples/iron/magnetisation.py [FOLDER]

The labels are computed from E = -Σ_(i<j) J(r_ij) e_i·e_j, with the Bethe-Slater curve J(r) below over the first two
shells of neighbours. It is a model Hamiltonian with a Curie temperature near iron's, not a fit to DFT.
"""

import sys
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.neighborlist import neighbor_list
from matplotlib.figure import Figure

from torchace import ACE, ACECalculator
from torchace.simulate import SpinDynamics, pair_coupling
from torchace_training import train

LATTICE, MOMENT, CUTOFF = 2.87, 2.2, 3.5  # Å, µB, Å
TEMPERATURES = (100, 300, 500, 700, 850, 1000, 1150, 1300, 1600)  # K


def exchange(r: np.ndarray) -> np.ndarray:
    """J(r) in eV: 25 meV in the first shell and 14 meV in the second."""
    x = (r / 1.84) ** 2
    return 0.036 * 4 * x * (1 - 0.22 * x) * np.exp(-x)


def crystal(repeat: int) -> Atoms:
    atoms = bulk("Fe", a=LATTICE, cubic=True) * repeat
    atoms.arrays["initial_magmoms"] = np.tile([0, 0, MOMENT], (len(atoms), 1))
    return atoms


def labelled_frame(random: np.random.Generator) -> Atoms:
    atoms = crystal(2)
    atoms.positions += random.uniform(-0.05, 0.05, (len(atoms), 3))
    e = random.normal(size=(len(atoms), 3))
    e /= np.linalg.norm(e, axis=1, keepdims=True)
    i, j, r = neighbor_list("ijd", atoms, CUTOFF)
    field = np.zeros_like(e)
    np.add.at(field, i, exchange(r)[:, None] * e[j])
    atoms.arrays |= {"initial_magmoms": MOMENT * e, "torques": np.cross(e, field)}
    atoms.info["energy"] = -np.vdot(e, field) / 2
    return atoms


def fit(folder: Path) -> ACE:
    random = np.random.default_rng(0)
    frames = [labelled_frame(random) for _ in range(30)]
    model = {"cutoff": CUTOFF, "max_degree": [10], "inputs": {"magmoms": {"max_power": [2]}}}
    return train(train=frames[:25], test=frames[25:], model=model, out=folder, overwrite=True).model


def magnetisation(atoms: Atoms, temperature: float, steps: int) -> float:
    """|Σ m| / N in µB, averaged over the last two thirds of a run."""
    rng = np.random.default_rng(round(temperature))
    dynamics = SpinDynamics(atoms, 1.0 * units.fs, damping=1, temperature_K=temperature, tolerance=1e-3, rng=rng)
    samples = [np.linalg.norm(atoms.get_initial_magnetic_moments().mean(0)) for _ in dynamics.irun(steps)]
    return float(np.mean(samples[steps // 3 :]))


def main(folder: Path, steps: int = 450) -> None:
    model, atoms = fit(folder), crystal(4)
    for neighbour in (1, 2):
        r, J = atoms.get_distance(0, neighbour), pair_coupling(atoms, model, 0, neighbour).exchange
        print(f"J({r:.2f} Å) = {1e3 * J:.3f} meV in the model, and {1e3 * exchange(r):.3f} meV in the Hamiltonian")

    atoms.calc, moments = ACECalculator(model), []
    for temperature in TEMPERATURES:  # Each run goes on from the one before.
        moments.append(magnetisation(atoms, temperature, steps))
        print(f"{temperature:5d} K  {moments[-1]:.2f} µB", flush=True)

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(TEMPERATURES, moments, "o-")
    axes.set(xlabel="temperature (K)", ylabel="magnetisation (µB per atom)", xlim=(0, None), ylim=(0, MOMENT))
    axes.set_title(f"Heisenberg model of bcc iron, {len(atoms)} atoms")
    figure.savefig(folder / "magnetisation.png", dpi=120)
    print(f"The plot is {folder / 'magnetisation.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/iron"))
