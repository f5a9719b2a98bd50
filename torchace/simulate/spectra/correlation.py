"""Spectra of a trajectory, from the autocorrelation of what changes along it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from .autocorrelation import Autocorrelation, CentredAutocorrelation
from .config import SpectraConfig
from .continuity import intervals
from .infrared import InfraredKind
from .kind import Curves, SpectrumKind, as_real
from .raman import RamanKind
from .spectrum import Spectrum, require_positive
from .states import StatesKind
from .thermometer import Thermometer

__all__ = ["density_of_states", "trajectory_spectrum"]

NO_CURVES = "a spectrum needs a model of the dipole, of Born charges or of the polarizability"


def trajectory_spectrum(
    frames: Iterable[Atoms],
    calculator: BaseCalculator,
    timestep: float,
    temperature: float | None = None,
    width: float = 20.0,
) -> Spectrum:
    """Return infrared and Raman spectra from the autocorrelation of dμ/dt and dα/dt.

    They have the harmonic quantum correction.

    Args:
        frames: Structures that are equally spaced in time, which is checked if their `info` has a step or a time. They
            are taken one by one, and unwrapped. Jumps, and frames that a restart repeats, are left out with a warning.
        calculator: It gives the dipole or else Born charges, the polarizability, or both.
        timestep: The time between two frames, in ASE's unit, such as `0.5 * ase.units.fs`.
        temperature: The temperature in K. By default it is the frames' `info["temperature_K"]`, or else that of their
            momenta.
        width: The width of a sharp line at half its height, in cm⁻¹. The Hann window is as long as that needs, but at
            most half as long as the longest unbroken stretch of the trajectory.
    """
    kinds = [kind(calculator, SpectraConfig()) for kind in (InfraredKind, RamanKind)]
    wanted = [kind for kind in kinds if any(kind.wanted_tables().values())]
    found, _ = trajectory_curves(frames, wanted, timestep, temperature, width)
    by_name = {name: curve for curves in found.values() for name, curve in curves.by_name.items()}
    return Spectrum(next(iter(found.values())).wavenumbers, *map(by_name.get, Spectrum._fields[1:]))


def density_of_states(
    frames: Iterable[Atoms], timestep: float, width: float = 20.0
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return wavenumbers in cm⁻¹, and each element's share of the vibrations per cm⁻¹, from mass-weighted velocities.

    The shares' areas add up to 3N, less any constraints.

    Args:
        frames: Structures that are equally spaced in time. They are treated as in `trajectory_spectrum`.
        timestep: The time between two frames, in ASE's unit, such as `0.5 * ase.units.fs`.
        width: The width of a sharp line at half its height, in cm⁻¹.
    """
    kind = StatesKind(None, SpectraConfig())
    wavenumbers, shares = trajectory_curves(frames, [kind], timestep, None, width)[0][kind]
    return wavenumbers, shares


def trajectory_curves(
    frames: Iterable[Atoms], kinds: Sequence[SpectrumKind], timestep: float, temperature: float | None, width: float
) -> tuple[dict[SpectrumKind, Curves], float | None]:
    """Return the curves of each kind that has any, and the temperature in K if one of them needs it.

    All kinds share one pass over the frames. The other arguments are those of `trajectory_spectrum`.
    """
    require_positive("timestep", timestep)
    require_positive("width", width)
    if not kinds:
        raise ValueError(NO_CURVES)
    thermometer = Thermometer(temperature) if any(kind.needs_temperature for kind in kinds) else None
    correlations: dict[SpectrumKind, dict[str, Autocorrelation]] = {kind: {} for kind in kinds}
    last, values = None, list[Any]()
    for interval in intervals(thermometer.watching(frames) if thermometer else frames, timestep):
        if interval.first is not last:
            values = [kind.evaluate(interval.first) for kind in kinds]
            for correlation in (each for own in correlations.values() for each in own.values()):
                correlation.end_stretch()
        last, earlier, values = interval.second, values, [kind.evaluate(interval.second) for kind in kinds]
        for kind, before, after in zip(kinds, earlier, values, strict=True):
            own, accumulator = correlations[kind], CentredAutocorrelation if kind.removes_drift else Autocorrelation
            for name, change in kind.changes(before, after, interval).items():
                if name not in own:
                    own[name] = accumulator(timestep, width)
                own[name].add(as_real(change))
    if last is None or not any(correlations.values()):
        raise ValueError(NO_CURVES)
    kelvin = thermometer.temperature() if thermometer else None
    return {kind: kind.normalised(_powers(own), last, kelvin) for kind, own in correlations.items() if own}, kelvin


def _powers(correlations: dict[str, Autocorrelation]) -> Curves:
    powers = {}
    for name, correlation in correlations.items():
        wavenumbers, powers[name] = correlation.spectrum()
    return Curves(wavenumbers, powers)
