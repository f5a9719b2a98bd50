"""The spectra of one or several trajectories."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ... import ACECalculator
from ...clock import EQUILIBRATION, TOLERANCE, interval
from ...io.console import Console
from ...io.frames import iterate_frames
from ...io.supplements import Reading
from .. import density_of_states, trajectory_spectrum
from ..calculator import dipole_source
from .correlation import UNSETTLED, Thermometer
from .tables import WAVENUMBER, Sample, Table, averaged, states_table, tables_of
from .vacuum import vacuum_note

HIGHEST_BAND = 4000
"""cm⁻¹."""

DIELECTRIC_STRIDE = 50
"""ε∞ is the mean over frames that are this far apart."""


class Run:
    """A file of structures, of which the first two are at hand."""

    def __init__(self, path: Path, reading: Reading, stated_timestep: float | None) -> None:
        self.path, self.reading = path, reading
        self.first = list(islice(self.frames(), 2))
        own = interval(*self.first[:2]) if len(self.first) > 1 else None
        if stated_timestep is not None and own and abs(stated_timestep - own) > TOLERANCE * abs(own):
            raise ValueError(
                f"--timestep is {stated_timestep:g} fs, but the file's frames are {own:g} fs apart; leave it out"
            )
        # One that is stated may have more digits.
        self.timestep = (own or None) if stated_timestep is None else stated_timestep
        if self.timestep is None and len(self.first) > 1:
            raise ValueError(f"{path} holds several frames; give the --timestep between them in fs, or one structure")

    @property
    def is_equilibration(self) -> bool:
        """Whether it holds what `md` ran before its run, as its frames say, or in older files only its name."""
        return bool(self.first[0].info.get(EQUILIBRATION)) or self.path.name.endswith(".equilibration.traj")

    def frames(self) -> Iterator[Atoms]:
        return (frame.atoms for frame in iterate_frames(self.path, self.reading))


class Result(NamedTuple):
    tables: dict[str, Table]
    time: float  # fs
    temperature: float | None  # K, if it was needed


def trajectory_tables(
    runs: Sequence[Run], calculator: ACECalculator | None, options: Namespace, console: Console
) -> tuple[dict[str, Table], str]:
    """Tables by name, and their method. Without a calculator there is only the density of states."""
    runs = _without_equilibrations(runs, console)
    _require_independent(runs)
    if calculator and (note := vacuum_note(runs[0].first[0])):
        console.facts({"warning" if options.dielectric else "note": note})
    if calculator and dipole_source(calculator) == "dipole" and "dipole" in calculator.model_of("dipole").by_products:
        console.facts({"note": "the dipole is that of the charges of electrostatics, and was fitted to no dipoles"})
    results = [_result(run, calculator, options, console) for run in runs]
    times = [result.time for result in results]
    tables = {name: averaged([result.tables[name] for result in results], times) for name in results[0].tables}
    kelvins = [result.temperature for result in results if result.temperature]
    if kelvins and np.ptp(kelvins) > UNSETTLED * max(kelvins):
        console.facts({"warning": f"the average is of runs from {min(kelvins):.0f} to {max(kelvins):.0f} K"})
    grids = [next(iter(result.tables.values()))[WAVENUMBER] for result in results]
    if (end := min(grid[-1] for grid in grids)) < HIGHEST_BAND:
        console.facts({"warning": f"frames this far apart reach {end:.0f} cm⁻¹; higher bands are folded back below it"})
    length = f"{sum(times) / 1000:.3g} ps" + (f" in {len(runs)} runs" if len(runs) > 1 else "")
    method = f"{length}; Hann window, {10 * max(grid[1] for grid in grids):.3g} cm⁻¹ wide"
    return tables, method + ("; harmonic quantum correction" if calculator else "")


def _without_equilibrations(runs: Sequence[Run], console: Console) -> Sequence[Run]:
    """Return the runs to average. A pattern such as run*.traj also finds their equilibrations, which are left out."""
    settled = [run for run in runs if not run.is_equilibration]
    for run in runs:
        if run.is_equilibration:
            ending = "so it is left out" if settled else "so its temperature and its spectrum may not have settled"
            console.facts({"warning": f"{run.path} is an equilibration, {ending}"})
    return settled or runs


def _require_independent(runs: Sequence[Run]) -> None:
    for index, run in enumerate(runs):
        if run.timestep is None:
            raise ValueError(f"{run.path} holds one structure, but only trajectories can be averaged")
        atoms, leading = run.first[0], runs[0].first[0]
        if atoms.symbols.formula.count() != leading.symbols.formula.count() or any(atoms.pbc != leading.pbc):
            raise ValueError(f"{run.path} has other atoms or boundaries than {runs[0].path}, so they have no average")
        if not np.allclose(np.sort(atoms.get_masses()), np.sort(leading.get_masses()), rtol=1e-3):
            raise ValueError(f"{run.path} has other isotopes than {runs[0].path}, so they have no average")
        for other in runs[:index]:
            if np.array_equal(run.first[-1].positions, other.first[-1].positions):
                raise ValueError(f"{other.path} and {run.path} are the same run; give each its own --seed")


def _result(run: Run, calculator: ACECalculator | None, options: Namespace, console: Console) -> Result:
    assert run.timestep is not None
    tables: dict[str, Table] = {}
    timestep, temperature = run.timestep * units.fs, None
    if calculator:
        watch = _Watch(calculator if options.dielectric else None)
        thermometer = Thermometer(options.temperature)
        frames = thermometer.watching(watch.watching(console.track(run.frames(), run.path.name)))
        spectrum = trajectory_spectrum(frames, calculator, timestep, options.temperature, options.width)
        with warnings.catch_warnings():  # The spectrum has given them.
            warnings.simplefilter("ignore")
            temperature = thermometer.temperature()
        volume = float(np.mean(watch.volumes)) if run.first[0].pbc.all() else None
        epsilon = options.epsilon_infinity or (float(np.mean(watch.epsilons)) if watch.epsilons else None)
        tables |= tables_of(spectrum, Sample(volume, temperature, epsilon), options)
    if options.vdos:
        watch = _Watch(None)
        frames = watch.watching(console.track(run.frames(), "Velocities"))
        tables["vdos"] = states_table(*density_of_states(frames, timestep, options.width))
    return Result(tables, (len(watch.volumes) - 1) * run.timestep, temperature)


class _Watch:
    """Notes the volume of each frame that goes by, and now and then ε∞ if a calculator gives it."""

    def __init__(self, calculator: ACECalculator | None) -> None:
        self.calculator = calculator
        self.volumes: list[float] = []
        self.epsilons: list[float] = []

    def watching(self, frames: Iterable[Atoms]) -> Iterator[Atoms]:
        for index, atoms in enumerate(frames):
            self.volumes.append(atoms.cell.volume)
            is_due = index % DIELECTRIC_STRIDE == 0
            if is_due and self.calculator and "dielectric_tensor" in self.calculator.implemented_properties:
                self.epsilons.append(np.trace(self.calculator.get_property("dielectric_tensor", atoms)) / 3)
            yield atoms
