"""What `torchace spectra` computes from its files, and the table and the plot that it writes."""

import csv
from argparse import Namespace
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.optimize import LBFGS
from matplotlib.figure import Figure

from torchace import ACECalculator
from torchace.io.safe_write import replacing
from torchace.simulate import (
    Modes,
    PolarModes,
    Spectrum,
    harmonic_modes,
    polar_modes,
    trajectory_spectrum,
    write_phonopy,
)
from torchace.simulate.clock import TOLERANCE, interval
from torchace.simulate.polar import is_polar_crystal

from ..data.frames import iterate_frames
from ..data.supplements import reading_options
from .console import Console

UNITS = {"infrared": "km/mol", "raman_isotropic": "A^4/amu", "raman_anisotropic": "A^4/amu"}
AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1)}
RELAXATION_STEPS = 1000
RELAXED_FORCE = 1e-4
"""eV/Å."""

NEARLY_FREE = 10.0
"""cm⁻¹. A molecule that rotates in a periodic box has such modes, of either sign."""


def write_spectra(options: Namespace, console: Console) -> None:
    calculator = ACECalculator(options.models)
    reading = reading_options(calculator.model, options.elements, options.total_charge, options.cell)
    frames = (frame.atoms for frame in iterate_frames(options.file, reading))
    first = list(islice(frames, 2))
    timestep = _timestep(options.timestep, first)
    if timestep is not None and (options.direction or options.phonopy):
        raise ValueError("--direction and --phonopy are for one structure, and not for a trajectory")
    if options.supercell and not options.phonopy:
        raise ValueError("--supercell is that of the force constants, so it needs --phonopy DIR")
    if timestep is not None:
        tracked = console.track(chain(first, frames), "Frames")
        spectrum = trajectory_spectrum(tracked, calculator, timestep * units.fs, options.temperature, options.width)
        if (end := spectrum.wavenumbers[-1]) < 4000:
            console.facts(
                {"warning": f"frames this far apart reach {end:.0f} cm⁻¹; higher bands are folded back below it"}
            )
        title = f"Hann window, {10 * spectrum.wavenumbers[1]:.3g} cm⁻¹ wide; harmonic quantum correction"
    elif len(first) > 1:
        raise ValueError(
            f"{options.file} holds several frames; give the --timestep between them in fs, or one structure"
        )
    else:
        modes = _harmonic(first[0], calculator, options, console)
        _write_table(options.out.with_suffix(".modes.csv"), _columns(modes, ""))
        spectrum = modes.broadened(options.width)
        title = f"Harmonic; Gaussian lines, {options.width:g} cm⁻¹ wide"
    _write_table(options.out, _columns(spectrum, " per 1/cm"))
    with replacing(options.out.with_suffix(".png")) as temporary:
        plot({"": spectrum}, title).savefig(temporary, dpi=150)
    console.facts({"method": title, "table": str(options.out), "plot": str(options.out.with_suffix(".png"))})


def _timestep(stated: float | None, first: list[Atoms]) -> float | None:
    """In fs. The file's own, unless one is stated that agrees with it and may have more digits."""
    own = interval(first[0], first[1]) if len(first) > 1 else None
    if stated is not None and own and abs(stated - own) > TOLERANCE * abs(own):
        raise ValueError(f"--timestep is {stated:g} fs, but the file's frames are {own:g} fs apart; leave it out")
    return (own or None) if stated is None else stated


def _harmonic(atoms: Atoms, calculator: ACECalculator, options: Namespace, console: Console) -> Modes:
    offered = set(calculator.implemented_properties)
    if "hessian" not in offered or not offered & {"born_effective_charges", "raman_tensors"}:
        raise ValueError(
            "a harmonic spectrum needs the energy, and a dipole, Born charges or a polarizability; give several models"
        )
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
    polar = polar_modes(atoms, calculator) if options.direction or is_polar_crystal(atoms, calculator) else None
    modes = polar.transverse if polar else harmonic_modes(atoms, calculator)
    columns = _columns(modes, "")
    console.table(list(columns), ([f"{x:.2f}" for x in row] for row in zip(*columns.values(), strict=True)))
    if force > 0.01 or modes.wavenumbers.min() < -NEARLY_FREE:
        console.facts(
            {"warning": "this is no minimum of the energy; a negative wavenumber stands for an imaginary one"}
        )
    if polar:
        _write_polar(polar, options, console)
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
    console.facts({name: str((x.round(3) + 0).tolist()) for name, x in tensors.items()})
    _write_table(options.out.with_suffix(".polar.csv"), columns)


def _columns(result: Spectrum | Modes, per: str) -> dict[str, np.ndarray]:
    found = {f"{name} ({unit}{per})": getattr(result, name) for name, unit in UNITS.items()}
    if result.raman_isotropic is not None:
        found[f"raman (A^4/amu{per})"] = result.raman_isotropic + result.raman_anisotropic
    return {"wavenumber (1/cm)": result.wavenumbers} | {name: x for name, x in found.items() if x is not None}


def _write_table(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    rows: Iterable[list[str]] = ([f"{x:.7g}" for x in row] for row in zip(*columns.values(), strict=True))
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(chain([columns], rows))


def plot(spectra: Mapping[str, Spectrum], title: str) -> Figure:
    """One panel for infrared and one for Raman, up to where the bands end."""
    panels: dict[str, list[tuple[str, np.ndarray, np.ndarray]]] = {}
    for name, (wavenumbers, infrared, isotropic, anisotropic) in spectra.items():
        if infrared is not None:
            panels.setdefault("Infrared absorption\n(km/mol per cm⁻¹)", []).append((name, wavenumbers, infrared))
        if isotropic is not None and anisotropic is not None:
            curves = (
                {name: isotropic + anisotropic}
                if name
                else {"isotropic, 45 a²": isotropic, "anisotropic, 7 γ²": anisotropic}
            )
            panels.setdefault("Raman activity\n(Å⁴/amu per cm⁻¹)", []).extend(
                (k, wavenumbers, y) for k, y in curves.items()
            )
    figure = Figure(figsize=(7.5, 0.8 + 2.1 * len(panels)), layout="constrained")
    end = 0.0
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axis, (label, lines) in zip(axes, panels.items(), strict=True):
        for name, x, y in lines:
            axis.plot(x, y, label=name, linewidth=1.1)
            end = max(end, x[y >= 0.005 * y.max()].max(initial=0))
        axis.set_ylabel(label)
        if len(lines) > 1:
            axis.legend(frameon=False)
    axes[0].set_title(title, fontsize="medium")
    axes[-1].set(xlabel="Wavenumber (cm⁻¹)", xlim=(0, 1.1 * end + 100))
    return figure
