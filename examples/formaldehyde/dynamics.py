"""20 ps of formaldehyde at 300 K, with a frame every 2 fs: python dynamics.py MODEL TRAJECTORY"""

import sys

import numpy as np
from ase import units
from ase.build import molecule
from ase.io import Trajectory
from ase.md.verlet import VelocityVerlet

from torchace import ACECalculator

atoms, random = molecule("H2CO", calculator=ACECalculator(sys.argv[1])), np.random.default_rng(0)
widths = np.sqrt(atoms.get_masses() * units.kB * 300)[:, None]
dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
with Trajectory(sys.argv[2], "w", atoms) as trajectory:
    for frame in range(-500, 10_000):
        if frame % 125 == 0:  # Collisions share the energy out among the modes.
            atoms.set_momenta(0.8 * atoms.get_momenta() + 0.6 * widths * random.normal(size=(4, 3)))
        dynamics.run(4)
        if frame >= 0:
            trajectory.write()
