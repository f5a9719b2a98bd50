"""LAMMPS's dumps of the styles xyz and extxyz. Neither states its units, and both may have types for symbols."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from .common import File, set_clock, structure, with_labels
from .lammps_types import UNITS, symbols_of
from .text import table
from .xyz import XYZBlock, parsed, with_species, xyz_blocks

PRESSURES = {"metal": units.bar, "real": 1.01325 * units.bar}

SAME_TEMPERATURE = 1e-3
"""Temperatures that agree to this relative error are the same. The file has six digits of each velocity."""


def read_plain(file: File) -> Iterator[Atoms]:
    """Yield the frames of `dump xyz`, which has no cell."""
    if not file.has_cell:
        file.note("it has no cell, and is read as a cluster; if it is periodic, give --cell")
    for block in xyz_blocks(file.lines()):
        atoms = structure(_symbols(file, block), table(block.rows, 1))
        set_clock(atoms, int(block.comment.split()[2]))
        yield atoms


def read_extended(file: File) -> Iterator[Atoms]:
    """Yield the frames of `dump extxyz`. Only those of steps with thermodynamic output have an energy and a stress."""
    style = None
    for block in xyz_blocks(file.lines()):
        masses = table(block.rows, -1, 1)[:, 0] if block.comment.rstrip().endswith(":mass:R:1") else None
        atoms = parsed(with_species(block, 0, _symbols(file, block, masses)), file)
        style = style or _units_by_temperature(atoms)
        if style is None:
            file.note(
                "it does not state its units, and metal is assumed; real units are recognised if it has velocities and "
                "'temp' is in thermo_style, or else give --properties.energy.unit and --properties.forces.unit"
            )
        yield _converted(file, atoms, style)


def _symbols(file: File, block: XYZBlock, masses: np.ndarray | None = None) -> list[str]:
    words = [row.split()[0] for row in block.rows]
    if all(word.isdigit() for word in words):
        return symbols_of(file, np.array(words, int), None, masses)
    return symbols_of(file, None, words, masses)


def _temperature_ratio(atoms: Atoms, style: str) -> float | None:
    """Return the temperature of the velocities, if they are in these units, over the one that the file states."""
    if not atoms.has("vel") or not atoms.info.get("Temperature") or len(atoms) < 2:
        return None
    velocities = atoms.arrays["vel"] / (UNITS[style][1] * units.fs)
    temperature = atoms.get_masses() @ np.sum(velocities**2, 1) / (3 * len(atoms) - 3) / units.kB
    return temperature / atoms.info["Temperature"]


def _units_by_temperature(atoms: Atoms) -> str | None:
    """Return the units in which the velocities have about the stated temperature. The two differ by a factor 10⁶."""
    return next((style for style in UNITS if 0.01 < (_temperature_ratio(atoms, style) or 0) < 100), None)


def _converted(file: File, atoms: Atoms, style: str | None) -> Atoms:
    """Return the frame with its labels, velocities and clock in ASE's names and units."""
    energy_unit, time_unit = UNITS[style or "metal"]
    energy, forces = atoms.info.pop("Potential_energy", None), getattr(atoms.calc, "results", {}).get("forces")
    ratio = _temperature_ratio(atoms, style or "metal")
    is_at_rest = atoms.info.get("Temperature") == 0 or (atoms.has("vel") and not atoms.arrays["vel"].any())
    knows_motion = abs(ratio - 1) < SAME_TEMPERATURE if ratio else atoms.has("vel") and atoms.has("masses")
    if atoms.has("vel"):
        atoms.set_velocities(atoms.arrays.pop("vel") / (time_unit * units.fs))
    time = atoms.info.pop("Time", None)
    set_clock(atoms, int(atoms.info.pop("Timestep")), None if time is None else float(time) * time_unit)

    stress = None
    if "Stress" in atoms.info:  # It is the pressure, with the part that is due to the atoms' motion.
        pressure = np.reshape(atoms.info.pop("Stress"), (3, 3))
        if is_at_rest or knows_motion:
            motion = atoms.get_momenta().T @ atoms.get_velocities() / atoms.cell.volume
            stress = motion - pressure * PRESSURES[style or "metal"]
        else:
            atoms.info["pressure_tensor"] = pressure
            file.note(
                "its 'Stress' is a pressure that includes the atoms' motion, and is kept as 'pressure_tensor'; for a "
                "stress, dump all atoms with 'dump_modify vel yes mass yes'"
            )
    energy, forces = (None if value is None else value * energy_unit for value in (energy, forces))
    return with_labels(atoms, "LAMMPS" if style else None, energy=energy, forces=forces, stress=stress)
