"""Compute the example data: thermally displaced formaldehyde, labelled by PySCF.

    pip install ".[dft]"
    python scripts/make_example_data.py examples/formaldehyde

Frames are drawn from the quantum harmonic distribution about the relaxed molecule. They keep its orientation, so
that the error of the integration grid is a smooth function of the geometry instead of noise.
"""

import argparse
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import pyscf
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import BFGS
from pyscf import dft, gto
from pyscf.prop.polarizability.rks import Polarizability

FUNCTIONAL, BASIS, GRID_LEVEL = "PBE0", "def2-SVP", 2
TEMPERATURE = 300.0  # K
SPLITS = {"train": 200, "test": 50}


def ground_state(atoms: Atoms) -> Any:
    """The converged Kohn-Sham solution."""
    geometry = list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True))
    solution = dft.RKS(gto.M(atom=geometry, basis=BASIS, verbose=0), xc=FUNCTIONAL)
    solution.grids.level, solution.conv_tol = GRID_LEVEL, 1e-11
    solution.kernel()
    if not solution.converged:
        raise RuntimeError("the self-consistent field did not converge")
    return solution


def labels(solution: Any) -> dict[str, Any]:
    """Energy (eV), forces (eV/Å) and dipole (e·Å)."""
    gradient = solution.nuc_grad_method()
    gradient.grid_response = True  # Without it the forces are not the energy's exact gradient.
    return {
        "energy": solution.e_tot * units.Hartree,
        "forces": -gradient.kernel() * units.Hartree / units.Bohr,
        "dipole": solution.dip_moment(unit="AU", verbose=0) * units.Bohr,
    }


class KohnSham(Calculator):
    """PySCF as an ASE calculator, for the relaxation."""

    implemented_properties = ["energy", "forces", "dipole"]  # noqa: RUF012

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = labels(ground_state(atoms))


def thermal_modes(atoms: Atoms) -> np.ndarray:
    """(modes, atoms, 3), Å: each normal mode scaled to its width, <q²> = ħ/2ω coth(ħω/2kT)."""
    size = 3 * len(atoms)
    hessian = ground_state(atoms).Hessian().kernel().transpose(0, 2, 1, 3).reshape(size, size)
    root_mass = np.repeat(np.sqrt(atoms.get_masses()), 3)
    squares, modes = np.linalg.eigh(hessian * units.Hartree / units.Bohr**2 / np.outer(root_mass, root_mass))
    omega, modes = np.sqrt(squares[6:]), modes[:, 6:]
    hbar = units._hbar * units.J * units.s
    widths = np.sqrt(hbar / (2 * omega) / np.tanh(hbar * omega / (2 * units.kB * TEMPERATURE)))
    return (modes * widths / root_mass[:, None]).T.reshape(len(omega), -1, 3)


def labelled_frame(relaxed: Atoms, modes: np.ndarray, random: np.random.Generator) -> Atoms:
    displaced = relaxed.positions + np.tensordot(random.normal(size=len(modes)), modes, 1)
    atoms = Atoms(relaxed.numbers, displaced.round(8))
    solution = ground_state(atoms)
    alpha = Polarizability(solution).polarizability()
    atoms.info["polarizability"] = (alpha * units.Bohr**2 / units.Hartree).ravel()  # e·Å²/V
    atoms.info["method"] = f"{FUNCTIONAL}/{BASIS}, PySCF {pyscf.__version__}"
    atoms.calc = SinglePointCalculator(atoms, **labels(solution))
    return atoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    relaxed = molecule("H2CO", calculator=KohnSham())
    BFGS(relaxed).run(fmax=1e-3)
    modes = thermal_modes(relaxed)
    random = np.random.default_rng(0)
    for split, count in SPLITS.items():
        for index in range(count):
            ase.io.write(folder / f"{split}.xyz", labelled_frame(relaxed, modes, random), append=index > 0)
            print(f"{split}: {index + 1}/{count}", flush=True)


if __name__ == "__main__":
    main()
