"""The spectra of one structure, from its normal modes."""

from argparse import Namespace

import numpy as np
from ase import Atoms
from ase.optimize import LBFGS

from ... import ACECalculator
from ...io.console import Console
from .. import Modes, PolarModes, harmonic_modes, polar_modes, write_phonopy
from .modes import gaussian_lines
from .polar import is_polar_crystal
from .tables import Sample, Table, intensities, states_table, tables_of, write_table
from .vacuum import shape_in_vacuum, vacuum_note

AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1)}
RELAXATION_STEPS = 1000
RELAXED_FORCE = 1e-4
"""eV/Å."""

NEARLY_FREE = 10.0
"""cm⁻¹. A molecule that rotates in a periodic box has such modes, of either sign."""


ROOM_TEMPERATURE = 298.15


def harmonic_tables(
    atoms: Atoms, calculator: ACECalculator, options: Namespace, console: Console
) -> tuple[dict[str, Table], str]:
    """Tables by name, and their method. Those of single modes are written here."""
    offered = set(calculator.implemented_properties)
    is_active = bool(offered & {"born_effective_charges", "raman_tensors"})
    if "hessian" not in offered or not (is_active or options.vdos):
        raise ValueError(
            "a harmonic spectrum needs the energy, and a dipole, Born charges or a polarizability; give several models"
        )
    modes = _modes(atoms, calculator, options, console)
    write_table(options.out.with_suffix(".modes.csv"), intensities(modes))
    if is_active and (note := vacuum_note(atoms)):
        console.facts({"warning" if options.dielectric else "note": note})
    epsilon = options.epsilon_infinity
    if options.dielectric and not epsilon and "dielectric_tensor" in offered:
        epsilon = np.trace(calculator.get_property("dielectric_tensor", atoms)) / 3
    sample = Sample(atoms.cell.volume if atoms.pbc.all() else None, options.temperature or ROOM_TEMPERATURE, epsilon)
    tables = tables_of(modes.broadened(options.width), sample, options) if is_active else {}
    if options.vdos:
        tables["vdos"] = _states(modes, atoms, options.width)
    return tables, f"Harmonic; Gaussian lines, {options.width:g} cm⁻¹ wide"


def _states(modes: Modes, atoms: Atoms, width: float) -> Table:
    grid, lines = gaussian_lines(modes.wavenumbers, width)
    shares = atoms.get_masses() * np.sum(modes.displacements**2, axis=2)
    return states_table(
        grid, {symbol: lines @ shares[:, own].sum(1) for symbol, own in atoms.symbols.indices().items()}
    )


def _modes(atoms: Atoms, calculator: ACECalculator, options: Namespace, console: Console) -> Modes:
    atoms.calc, relax = calculator, not options.no_relax
    start = atoms.positions.copy()
    if relax:
        for _ in console.track(LBFGS(atoms, logfile=None).irun(RELAXED_FORCE, RELAXATION_STEPS), "Relaxing"):
            pass
    force = np.linalg.norm(atoms.get_forces(), axis=1).max()
    state = f"the largest force is {force:.1e} eV/Å"
    if relax:
        moved = np.linalg.norm(atoms.positions - start, axis=1).max()
        state = f"atoms moved by up to {moved:.3f} Å; {state}"
    console.facts({"structure": state})
    shape = shape_in_vacuum(atoms)
    is_polar = not shape and (options.direction or is_polar_crystal(atoms, calculator))
    polar = polar_modes(atoms, calculator) if is_polar else None
    modes = polar.transverse if polar else harmonic_modes(atoms, calculator)
    columns = intensities(modes)
    console.table(list(columns), ([f"{x:.2f}" for x in row] for row in zip(*columns.values(), strict=True)))
    if force > 0.01 or modes.wavenumbers.min() < -NEARLY_FREE:
        console.facts(
            {"warning": "this is no minimum of the energy; a negative wavenumber stands for an imaginary one"}
        )
    if polar:
        _write_polar(polar, options, console)
    elif shape:
        console.facts({"note": f"{shape} in vacuum has no LO-TO splitting, so these modes hold along every direction"})
    elif atoms.pbc.all():
        console.facts({"note": "these are TO modes; LO modes need Born charges and a polarizability"})
    if options.phonopy:
        write_phonopy(atoms, calculator, options.phonopy, options.supercell)
        console.facts({"phonopy": str(options.phonopy)})
    return modes


def _write_polar(polar: PolarModes, options: Namespace, console: Console) -> None:
    directions = {" ".join(f"{x:g}" for x in options.direction): options.direction} if options.direction else AXES
    columns = {"TO (1/cm)": polar.transverse.wavenumbers}
    columns |= {f"strength {axis * 2}": polar.oscillator_strengths[:, k, k] for k, axis in enumerate(AXES)}
    columns |= {f"along {name} (1/cm)": polar.wavenumbers(q) for name, q in directions.items()}
    console.table(list(columns), ([f"{x:.2f}" for x in row] for row in zip(*columns.values(), strict=True)))
    tensors = {"ε∞": polar.epsilon_infinity, "static ε": polar.epsilon_static}
    if np.abs(polar.oscillator_strengths[np.abs(polar.transverse.wavenumbers) < NEARLY_FREE]).sum() > 0.01:
        console.facts(
            {"warning": "a nearly free motion, such as a molecule's rotation, makes the static ε meaningless"}
        )
    console.facts({name: str((x.round(3) + 0).tolist()) for name, x in tensors.items()})
    write_table(options.out.with_suffix(".polar.csv"), columns)
