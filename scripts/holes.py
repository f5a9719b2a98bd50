"""How far the crystals of a model of one element lie above its ground state, from 0.2 to 8 times that one's volume.

    python scripts/holes.py MODEL LATTICE

LATTICE is that of the ground state, such as fcc. A negative figure is a hole.
"""

import sys
import warnings

import numpy as np
from ase import Atoms
from ase.build import bulk
from scipy.optimize import minimize_scalar

from torchace import ExtrapolationWarning, load
from torchace_training.solvers.direct.crystals import LATTICES, crystal

warnings.simplefilter("ignore", ExtrapolationWarning)
model, ground = load(sys.argv[1]), sys.argv[2]
(symbol,) = model.elements


def energy(atoms: Atoms) -> float:
    return float(model.predict(atoms, ["energy"])["energy"]) / len(atoms)


usual = bulk(symbol).get_volume() / len(bulk(symbol))
lowest = minimize_scalar(lambda volume: energy(crystal(symbol, ground, volume)), bounds=(0.85 * usual, 1.15 * usual))
volumes = np.geomspace(0.2, 8, 401)  # These lie between the ones that training bounds.
for lattice in LATTICES:
    above = np.array([energy(crystal(symbol, lattice, x * lowest.x)) for x in volumes]) - lowest.fun
    print(f"{lattice}: at least {above.min():.4f} eV/atom above, at {volumes[above.argmin()]:.2f} of the volume")
print(f"a lone atom: {energy(Atoms(symbol)) - lowest.fun:.2f} eV above")
