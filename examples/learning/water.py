"""From one geometry and PySCF to the infrared spectrum of a water molecule, in a few minutes.

    pip install pyscf
    python examples/learning/water.py [FOLDER]

If it is killed, run it again: no label is computed twice.
"""

import sys
from pathlib import Path
from typing import Any

from ase import units
from ase.build import molecule
from ase.calculators.calculator import Calculator, all_changes
from pyscf import dft, gto

from torchace_training import learn
from torchace_training.cli import main


class KohnSham(Calculator):
    """PySCF as an ASE calculator, for closed shells."""

    implemented_properties = ("energy", "forces", "dipole")

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        super().calculate(atoms, properties, system_changes)
        geometry = list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True))
        solution = dft.RKS(gto.M(atom=geometry, basis=self.parameters["basis"], verbose=0), xc=self.parameters["xc"])
        solution.kernel()
        if not solution.converged:
            raise RuntimeError("the self-consistent field did not converge")
        self.results = {
            "energy": solution.e_tot * units.Hartree,
            "forces": -solution.nuc_grad_method().kernel() * units.Hartree / units.Bohr,
            "dipole": solution.dip_moment(unit="AU", verbose=0) * units.Bohr,
        }


def run(folder: Path, rounds: int = 3, time: float = 10.0) -> int:
    start, calculator = molecule("H2O"), KohnSham(xc="PBE0", basis="def2-SVP")
    learn(start, calculator, folder, temperature=1500, rounds=rounds, count=8, targets=["energy", "forces", "dipole"])

    model, structure, trajectory = (str(folder / name) for name in ("model.pt", "start.xyz", "run.traj"))
    start.write(structure)
    return (
        main(["spectra", model, structure, "--out", str(folder / "harmonic.csv")])
        or main(
            [
                "md",
                model,
                structure,
                "--temperature",
                "300",
                "--coupling",
                "0.3",
                "--time",
                str(time),
                "--out",
                trajectory,
            ]
        )
        or main(["spectra", model, trajectory, "--out", str(folder / "ir.csv")])
    )


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/water")))
