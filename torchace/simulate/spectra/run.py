"""From the command's options to its files."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from ... import ACECalculator
from ...io.console import Console
from ...io.file_kinds import FileKind
from ...io.phonopy_folder import phonopy_outputs
from ...io.plot_file import write_plot
from ...io.safe_write import Inputs, claimed, require_distinct
from ...io.supplements import reading_options
from ..isotopes import with_masses
from .harmonic import harmonic_tables
from .measured import read_measured
from .plot import plot
from .polar import is_polar_crystal
from .tables import TABLE, Table, write_table
from .trajectories import Run, trajectory_tables

INFRARED = {"dipole", "born_effective_charges"}

SIDE_TABLES = ("modes", "polar", "dielectric", "raman", "vdos")
"""Those that may go beside --out, as `spectrum.modes.csv` does."""


def write_spectra(models: Sequence[Path], files: Sequence[Path], options: Namespace, console: Console) -> None:
    """Compute the spectra that the options ask for, and write their tables and their plot."""
    inputs = {"the model": models, "the structures": files, "the measured spectrum": options.measured}
    for path in (options.out, *(_beside(options, name) for name in SIDE_TABLES)):
        require_distinct(path, inputs)
    measured = read_measured(options.measured) if options.measured else None
    calculator = ACECalculator(models)
    reading = reading_options(calculator.model, options.elements, options.total_charge, options.cell)
    runs = [Run(path, reading, options.timestep) for path in files]
    _require_models(calculator, runs[0].first[0], options)
    structure = runs[0].first[0] if len(runs) == 1 and runs[0].timestep is None else None

    with claimed(_tables_to_write(structure, options)):
        if structure is None:
            tables, method = _of_trajectories(runs, calculator, options, console)
        else:
            _require_phonopy_folder(structure, calculator, options, inputs)
            tables, method = harmonic_tables(with_masses(structure, options.masses), calculator, options, console)
        console.facts({"method": method})
        for index, (name, table) in enumerate(tables.items()):
            path = _beside(options, name) if index else options.out
            write_table(path, table)
            console.facts({name: str(path)})
        picture = write_plot(plot(tables, method, measured), options.out.with_suffix(".png"), "spectra")
        console.facts({"plot": str(picture)})


def _of_trajectories(
    runs: Sequence[Run], calculator: ACECalculator, options: Namespace, console: Console
) -> tuple[dict[str, Table], str]:
    if options.direction or options.phonopy:
        raise ValueError("--direction and --phonopy are for one structure, and not for a trajectory")
    if options.masses:
        raise ValueError("--masses cannot change a trajectory that has been run; give them to `torchace md`")
    is_active = (INFRARED | {"polarizability"}) & set(calculator.implemented_properties)
    return trajectory_tables(runs, calculator if is_active or not options.vdos else None, options, console)


def _beside(options: Namespace, name: str) -> Path:
    return options.out.with_suffix(f".{name}.csv")


def _tables_to_write(structure: Atoms | None, options: Namespace) -> dict[Path, FileKind]:
    """Return the tables that these options may give, for one structure or else for trajectories."""
    wanted = {"dielectric": options.dielectric, "raman": options.laser, "vdos": options.vdos}
    if structure is not None:
        wanted |= {"modes": True, "polar": structure.pbc.any()}
    return dict.fromkeys([options.out, *(_beside(options, name) for name in wanted if wanted[name])], TABLE)


def _require_phonopy_folder(atoms: Atoms, calculator: ACECalculator, options: Namespace, inputs: Inputs) -> None:
    """Find out before the relaxation whether `write_phonopy` will be able to claim its files."""
    if options.phonopy:
        with claimed(phonopy_outputs(options.phonopy, is_polar_crystal(atoms, calculator)), inputs):
            pass


def _require_models(calculator: ACECalculator, atoms: Atoms, options: Namespace) -> None:
    """Before the work is done."""
    offered = set(calculator.implemented_properties)
    if options.laser and "polarizability" not in offered:
        raise ValueError("--laser is for Raman scattering, which needs a model of the polarizability")
    if options.dielectric and not offered & INFRARED:
        raise ValueError("--dielectric needs a model of the dipole or of Born charges")
    if options.dielectric and not atoms.pbc.all():
        raise ValueError("--dielectric needs a cell that is periodic along all three vectors; see --cell")
