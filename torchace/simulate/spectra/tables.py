"""Spectra as named columns, in the units that are measured."""

import csv
import re
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ...io.file_kinds import FileKind
from ...io.safe_write import replacing
from .. import Modes, Spectrum, dielectric_function, n_alpha, raman_cross_sections
from .optics import CM3_PER_A3

Table: TypeAlias = dict[str, np.ndarray]
"""Columns by their headings. The first holds the wavenumbers."""

WAVENUMBER, N_ALPHA, ERROR = "wavenumber (1/cm)", "n_alpha (1/cm)", "error of "
UNITS = {"infrared": "km/mol", "raman_isotropic": "A^4/amu", "raman_anisotropic": "A^4/amu"}

FIRST_HEADINGS = (
    r"TO \(1/cm\),strength |wavenumber \(1/cm\)"
    r"($|,infrared \(km/mol|,raman_isotropic \(A|,epsilon_real|,VV \(.* per 1/cm\)|,vdos \(per 1/cm\))"
)
"""How every table starts."""

MAIN = "spectrum"
"""The name of the table that goes to --out. The others go beside it."""


class Sample(NamedTuple):
    """What turns the intensities of a structure into measured quantities."""

    volume: float | None  # Å³, if it is periodic along all three vectors
    temperature: float | None  # K
    epsilon_infinity: float | None


def intensities(result: Spectrum | Modes, per: str = "") -> Table:
    found = {f"{name} ({unit}{per})": getattr(result, name) for name, unit in UNITS.items()}
    if result.raman_isotropic is not None:
        found[f"raman (A^4/amu{per})"] = result.raman_isotropic + result.raman_anisotropic
    return {WAVENUMBER: result.wavenumbers} | {name: x for name, x in found.items() if x is not None}


def tables_of(spectrum: Spectrum, sample: Sample, options: Namespace) -> dict[str, Table]:
    tables = {MAIN: intensities(spectrum, " per 1/cm")}
    if sample.volume and spectrum.infrared is not None:
        tables[MAIN][N_ALPHA] = n_alpha(spectrum, sample.volume)
    if options.dielectric:
        tables["dielectric"] = _beyond(options.width, _dielectric(spectrum, sample))
    if options.laser:
        tables["raman"] = _beyond(options.width, _scattering(spectrum, sample, options.laser))
    return tables


def _dielectric(spectrum: Spectrum, sample: Sample) -> Table:
    assert sample.volume
    epsilon = dielectric_function(spectrum, sample.volume, sample.epsilon_infinity or 0.0)
    real = "epsilon_real" if sample.epsilon_infinity else "epsilon_real - epsilon_infinity"
    return {WAVENUMBER: spectrum.wavenumbers, real: epsilon.real, "epsilon_imaginary": epsilon.imag}


def _scattering(spectrum: Spectrum, sample: Sample, laser: float) -> Table:
    """Of a molecule, or of a unit volume of a condensed phase."""
    assert sample.temperature
    polarised, depolarised = raman_cross_sections(spectrum, laser, sample.temperature)
    unit, amount = ("1/(cm sr)", sample.volume * CM3_PER_A3) if sample.volume else ("cm^2/sr", 1.0)
    return {
        WAVENUMBER: spectrum.wavenumbers,
        f"VV ({unit} per 1/cm)": polarised / amount,
        f"VH ({unit} per 1/cm)": depolarised / amount,
    }


def _beyond(lowest: float, table: Table) -> Table:
    """For quantities that are divided by the wavenumber, and so mean nothing below the width of a line."""
    return {name: column[table[WAVENUMBER] >= lowest] for name, column in table.items()}


def states_table(wavenumbers: np.ndarray, shares: Mapping[str, np.ndarray]) -> Table:
    table = {WAVENUMBER: wavenumbers, "vdos (per 1/cm)": np.sum(list(shares.values()), axis=0)}
    return table | {f"{symbol} (per 1/cm)": share for symbol, share in shares.items()}


def averaged(tables: Sequence[Table], weights: Sequence[float]) -> Table:
    """The mean of independent runs, and its standard errors, as far as all of them reach."""
    if len(tables) == 1:
        return tables[0]
    grid = min((table[WAVENUMBER] for table in tables), key=lambda x: (round(x[-1]), -len(x)))
    means, errors = {WAVENUMBER: grid}, {}
    for name in list(tables[0])[1:]:
        runs = np.array([np.interp(grid, table[WAVENUMBER], table[name]) for table in tables])
        means[name] = np.average(runs, axis=0, weights=weights)
        variance = np.average((runs - means[name]) ** 2, axis=0, weights=weights)
        errors[ERROR + name] = np.sqrt(variance / (len(tables) - 1))
    last = {N_ALPHA: means.pop(N_ALPHA)} if N_ALPHA in means else {}
    return means | errors | last


def _is_table(path: Path) -> bool:
    """A seal would upset readers of CSV, so the headings, the line ends and the numbers' digits tell."""
    heading, *rows, rest = path.read_bytes().decode().split("\r\n")
    numbers = (text for row in rows for text in row.split(","))
    return bool(re.match(FIRST_HEADINGS, heading)) and not rest and all(f"{float(x):.7g}" == x for x in numbers)


TABLE = FileKind("a table of torchace spectra", _is_table)


def write_table(path: Path, table: Table) -> None:
    """Write a CSV file, in place of nothing or of an earlier table."""
    rows: Iterable[list[str]] = ([f"{x:.7g}" for x in row] for row in zip(*table.values(), strict=True))
    with replacing(path, TABLE) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(chain([table], rows))
