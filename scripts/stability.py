"""Run hot dynamics of a molecule with an energy model, and report its bonds and the conservation of its energy.

python scripts/stability.py MODEL FILE [--kelvin 600] [--picoseconds 20]
"""

import argparse

import ase.io
import numpy as np
from ase import units
from ase.data import covalent_radii
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from scipy.sparse.csgraph import connected_components

from torchace import ACECalculator

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("model")
parser.add_argument("file", help="its first frame is the start")
parser.add_argument("--kelvin", type=float, default=600.0)
parser.add_argument("--picoseconds", type=float, default=20.0)
options = parser.parse_args()

atoms, random = ase.io.read(options.file, 0), np.random.default_rng(0)
atoms.calc = ACECalculator(options.model)
atoms.set_momenta(
    random.normal(size=(len(atoms), 3)) * np.sqrt(atoms.get_masses() * units.kB * options.kelvin)[:, None]
)
bonds = np.add.outer(covalent_radii[atoms.numbers], covalent_radii[atoms.numbers])

whole, closest, temperatures = True, np.inf, []
for _ in Bussi(atoms, units.fs, options.kelvin, 100 * units.fs, rng=random).irun(round(1000 * options.picoseconds)):
    distances = atoms.get_all_distances()
    # Any bond may hold it together, since a proton can change its partner.
    whole &= connected_components(distances < 1.5 * bonds)[0] == 1
    closest = min(closest, (distances + 9 * np.eye(len(atoms))).min())
    temperatures.append(atoms.get_temperature())
print(
    f"{options.picoseconds:g} ps at {np.mean(temperatures):.0f} K: the molecule {'stayed whole' if whole else 'BROKE'}"
)
print(f"The shortest distance was {closest:.2f} Å")

energies = (
    np.array([atoms.get_total_energy() for _ in VelocityVerlet(atoms, 0.25 * units.fs).irun(4000)]) * 1e3 / len(atoms)
)
drift = np.polyfit(np.linspace(0, 1, len(energies)), energies, 1)[0]
print(f"1 ps without thermostat: the energy varies by {energies.std():.3f} meV/atom, and drifts by {drift:.3f}")
