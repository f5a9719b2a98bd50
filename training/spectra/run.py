"""From the command's options to its files."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from torchace import ACECalculator
from torchace.io.safe_write import replacing

from ..data.isotopes import with_masses
from ..data.supplements import reading_options
from ..output.console import Console
from .harmonic import harmonic_tables
from .measured import read_measured
from .plot import plot
from .tables import write_table
from .trajectories import Run, trajectory_tables

INFRARED = {"dipole", "born_effective_charges"}


def write_spectra(models: Sequence[Path], files: Sequence[Path], options: Namespace, console: Console) -> None:
    measured = read_measured(options.measured) if options.measured else None
    calculator = ACECalculator(models)
    reading = reading_options(calculator.model, options.elements, options.total_charge, options.cell)
    runs = [Run(path, reading, options.timestep) for path in files]
    _require_models(calculator, runs[0].first[0], options)
    if len(runs) == 1 and runs[0].timestep is None:
        tables, method = harmonic_tables(with_masses(runs[0].first[0], options.masses), calculator, options, console)
    else:
        if options.direction or options.phonopy:
            raise ValueError("--direction and --phonopy are for one structure, and not for a trajectory")
        if options.masses:
            raise ValueError("--masses cannot change a trajectory that has been run; give them to `torchace md`")
        is_active = (INFRARED | {"polarizability"}) & set(calculator.implemented_properties)
        tables, method = trajectory_tables(
            runs, calculator if is_active or not options.vdos else None, options, console
        )

    console.facts({"method": method})
    for index, (name, table) in enumerate(tables.items()):
        path = options.out.with_suffix(f".{name}.csv") if index else options.out
        write_table(path, table)
        console.facts({name: str(path)})
    with replacing(options.out.with_suffix(".png")) as temporary:
        plot(tables, method, measured).savefig(temporary, dpi=150)
    console.facts({"plot": str(options.out.with_suffix(".png"))})


def _require_models(calculator: ACECalculator, atoms: Atoms, options: Namespace) -> None:
    """Before the work is done."""
    offered = set(calculator.implemented_properties)
    if options.laser and "polarizability" not in offered:
        raise ValueError("--laser is for Raman scattering, which needs a model of the polarizability")
    if options.dielectric and not offered & INFRARED:
        raise ValueError("--dielectric needs a model of the dipole or of Born charges")
    if options.dielectric and not atoms.pbc.all():
        raise ValueError("--dielectric needs a cell that is periodic along all three vectors; see --cell")
