"""Compute the example data: thermally displaced formaldehyde, labelled by PySCF, and its harmonic spectrum.

    pip install ".[dft]"
    python scripts/make_example_data.py examples/formaldehyde

Frames are drawn from the quantum harmonic distribution about the relaxed molecule. They keep its orientation, so
that the error of the integration grid is a smooth function of the geometry instead of noise.
"""

import argparse
import json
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
METHOD = f"{FUNCTIONAL}/{BASIS}, PySCF {pyscf.__version__}"
TEMPERATURE = 300.0  # K
STEP = 0.005  # Å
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


def polarizability(solution: Any) -> np.ndarray:
    """e·Å²/V."""
    return Polarizability(solution).polarizability() * units.Bohr**2 / units.Hartree


def reference_spectrum(relaxed: Atoms) -> dict[str, Any]:
    """Harmonic wavenumbers, infrared intensities and Raman activities, from central differences of PySCF's results."""

    def displaced(step: np.ndarray) -> np.ndarray:
        solution = ground_state(Atoms(relaxed.numbers, relaxed.positions + step.reshape(-1, 3)))
        results = labels(solution)
        return np.concatenate([results["dipole"], polarizability(solution).ravel(), -results["forces"].ravel()])

    slopes = np.array([(displaced(step) - displaced(-step)) / (2 * STEP) for step in STEP * np.eye(3 * len(relaxed))])
    root_mass = np.repeat(np.sqrt(relaxed.get_masses()), 3)
    hessian = (slopes[:, 12:] + slopes[:, 12:].T) / 2 / np.outer(root_mass, root_mass)
    squares, modes = (x[..., 6:] for x in np.linalg.eigh(hessian))
    along = (modes / root_mass[:, None]).T @ slopes
    alpha = along[:, 3:12].reshape(-1, 3, 3) * units.Hartree * units.Bohr
    mean = np.trace(alpha, axis1=1, axis2=2) / 3
    return {
        "method": f"{METHOD}; central differences of {STEP} Å",
        "symbols": relaxed.get_chemical_symbols(),
        "positions (Å)": relaxed.positions.round(6).tolist(),
        "wavenumbers (1/cm)": (np.sqrt(squares) * units._hbar * units.J * units.s / units.invcm).round(2).tolist(),
        "infrared (km/mol)": (42.2561 * np.sum((along[:, :3] / units.Debye) ** 2, axis=1)).round(3).tolist(),
        "raman (Å⁴/amu)": (45 * mean**2 + 7 * (1.5 * np.sum(alpha**2, axis=(1, 2)) - 4.5 * mean**2)).round(3).tolist(),
    }


def labelled_frame(relaxed: Atoms, modes: np.ndarray, random: np.random.Generator) -> Atoms:
    displaced = relaxed.positions + np.tensordot(random.normal(size=len(modes)), modes, 1)
    atoms = Atoms(relaxed.numbers, displaced.round(8))
    solution = ground_state(atoms)
    atoms.info["polarizability"], atoms.info["method"] = polarizability(solution).ravel(), METHOD
    atoms.calc = SinglePointCalculator(atoms, **labels(solution))
    return atoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--spectrum-only", action="store_true", help="leave the frames as they are")
    options = parser.parse_args()
    (folder := options.folder).mkdir(parents=True, exist_ok=True)

    relaxed = molecule("H2CO", calculator=KohnSham())
    BFGS(relaxed).run(fmax=1e-3)
    spectrum = ",\n".join(
        json.dumps(dict([item]), ensure_ascii=False)[1:-1] for item in reference_spectrum(relaxed).items()
    )
    (folder / "harmonic.json").write_text(f"{{\n{spectrum}\n}}\n", encoding="utf-8")
    if options.spectrum_only:
        return
    modes = thermal_modes(relaxed)
    random = np.random.default_rng(0)
    for split, count in SPLITS.items():
        for index in range(count):
            ase.io.write(folder / f"{split}.xyz", labelled_frame(relaxed, modes, random), append=index > 0)
            print(f"{split}: {index + 1}/{count}", flush=True)


if __name__ == "__main__":
    main()
