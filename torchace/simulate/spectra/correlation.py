"""Spectra of a trajectory, from the autocorrelation of what changes along it."""

import warnings
from array import array
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from scipy.fft import dct
from scipy.signal import fftconvolve

from ...clock import TEMPERATURE, kinetic_temperature
from ...polarization import dipole_change
from ..calculator import dipole_of, dipole_source
from .continuity import Interval, intervals
from .spectrum import WAVENUMBER, Spectrum, invariant_parts, require_positive

__all__ = ["density_of_states", "trajectory_spectrum"]

UNSETTLED = 0.2
"""A run whose momenta miss its thermostat's temperature by this share has not reached it."""


class Autocorrelation:
    """Of the changes of some quantities from frame to frame. Its memory does not grow with the number of frames.

    Args:
        timestep: Between two frames, in ASE's unit.
        width: Of a sharp line in the spectrum, in cm⁻¹, which sets the longest lag.
    """

    def __init__(self, timestep: float, width: float) -> None:
        require_positive("timestep", timestep)
        require_positive("width", width)
        self.timestep, self.lags = timestep, max(int(2 * np.pi * WAVENUMBER / (width * timestep)), 2)
        self.sums, self.count = np.zeros(0), 0
        self.earlier: list[np.ndarray] = []  # as many of the changes that were summed as later ones can reach
        self.waiting: list[np.ndarray] = []

    def add(self, change: np.ndarray) -> None:
        self.waiting.append(change.ravel())
        if len(self.waiting) == self.lags:
            self._sum_up()

    def _sum_up(self) -> None:
        """Add the products of each waiting change with itself and the earlier ones."""
        series, new = np.array(self.earlier + self.waiting), len(self.waiting)
        products: Any = sum(fftconvolve(x[-new:], x[::-1])[new - 1 :][: self.lags] for x in series.T)
        self.sums = products + np.pad(self.sums, (0, len(products) - len(self.sums)))
        self.count += new
        self.earlier, self.waiting = list(series[-self.lags :]), []

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers, and the density whose integral over them is the mean square rate of change."""
        if self.waiting:
            self._sum_up()
        lags = min(self.lags, self.count // 2)
        window = np.cos(np.pi / 2 * np.arange(lags) / lags) ** 2 / (self.count - np.arange(lags))
        phases = np.linspace(0, np.pi, 5 * lags + 1)  # ω times the timestep
        # A difference between two frames underrates the rate of change by this sinc.
        sinc = np.sinc(phases / (2 * np.pi))
        transform = dct(self.sums[:lags] * window, type=1, n=len(phases))
        return phases / self.timestep * WAVENUMBER, transform / (np.pi * WAVENUMBER * self.timestep * sinc**2)


def trajectory_spectrum(
    frames: Iterable[Atoms],
    calculator: BaseCalculator,
    timestep: float,
    temperature: float | None = None,
    width: float = 20.0,
) -> Spectrum:
    """From the autocorrelation of dμ/dt and dα/dt, with the harmonic quantum correction.

    Args:
        frames: Equally spaced in time, which is checked if their `info` has a step or a time. They
            are taken one by one, and unwrapped. A step in which the atoms jump is left out, with a warning.
        calculator: Of the dipole or else Born charges, of the polarizability, or of both.
        timestep: Between two frames, in ASE's unit, such as `0.5 * ase.units.fs`.
        temperature: K. By default it is the frames' `info["temperature_K"]`, or else that of their momenta.
        width: Of a sharp line at half its height, in cm⁻¹. The Hann window is as long as that needs, but at most half
            as long as the trajectory.
    """
    correlations = [Autocorrelation(timestep, width) for _ in Spectrum._fields[1:]]
    thermometer = Thermometer(temperature)
    parts = invariant_parts(*_changes(intervals(thermometer.watching(frames), timestep), calculator))
    kT = units.kB * thermometer.temperature()
    curves: list[np.ndarray | None] = []
    for changes, correlation in zip(parts, correlations, strict=True):
        if changes is None:
            curves.append(None)
            continue
        for change in changes - changes.mean(0):
            correlation.add(change)
        wavenumbers, density = correlation.spectrum()
        curves.append(density / kT)
    return Spectrum(wavenumbers, *curves)


def density_of_states(
    frames: Iterable[Atoms], timestep: float, width: float = 20.0
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Wavenumbers in cm⁻¹, and each element's share of the vibrations per cm⁻¹, from mass-weighted velocities.

    The shares' areas add up to 3N, less any constraints. The arguments are those of `trajectory_spectrum`.
    """
    require_positive("timestep", timestep)
    correlations: dict[str, Autocorrelation] = {}
    for last, atoms, step in intervals(frames, timestep):
        masses, moves = atoms.get_masses(), step.moves
        if (last.cell.array != atoms.cell.array)[atoms.pbc].any() and not atoms.constraints:
            moves = moves - masses @ moves / masses.sum()  # A barostat may scale the cell about any point.
        moves = moves * np.sqrt(masses)[:, None]
        for symbol, indices in atoms.symbols.indices().items():
            if symbol not in correlations:
                correlations[symbol] = Autocorrelation(timestep, width)
            correlations[symbol].add(moves[indices])
    shares = {}
    for symbol, correlation in correlations.items():
        wavenumbers, shares[symbol] = correlation.spectrum()
    area = np.trapezoid(sum(shares.values()), wavenumbers)
    if not area:
        raise ValueError("the atoms do not move, so they have no density of states")
    freedom = atoms.get_number_of_degrees_of_freedom()
    return wavenumbers, {symbol: share * freedom / area for symbol, share in shares.items()}


class Thermometer:
    """Finds the temperature of a trajectory as its frames go by, unless one is `stated`."""

    def __init__(self, stated: float | None) -> None:
        if stated is not None:
            require_positive("temperature", stated)
        self.stated = stated
        self.recorded, self.kinetic = array("d"), array("d")

    def watching(self, frames: Iterable[Atoms]) -> Iterator[Atoms]:
        for index, atoms in enumerate(frames):
            is_recorded = isinstance(atoms.info.get(TEMPERATURE), Real)
            if self.stated is None and not is_recorded and not atoms.has("momenta"):
                raise ValueError(f"frame {index} has no momenta, so the temperature must be given")
            if is_recorded:
                self.recorded.append(atoms.info[TEMPERATURE])
            if self.stated is None and atoms.has("momenta"):
                self.kinetic.append(kinetic_temperature(atoms))
            yield atoms

    def temperature(self) -> float:
        if self.stated is not None:
            recorded = np.mean(self.recorded) if self.recorded else self.stated
            if abs(recorded - self.stated) > UNSETTLED * self.stated:
                warnings.warn(
                    f"the frames are from {recorded:.0f} K, and not {self.stated:g} K, so the intensities are off by "
                    "that ratio",
                    stacklevel=3,
                )
            return self.stated
        kelvin = float(np.mean(self.recorded or self.kinetic))
        if not kelvin > 0:
            source = "recorded temperatures" if self.recorded else "momenta"
            raise ValueError(f"the frames' {source} are all zero, so the temperature must be given")
        kinetic = np.mean(self.kinetic) if self.kinetic else kelvin
        if abs(kinetic - kelvin) > UNSETTLED * kelvin:
            warnings.warn(
                f"the thermostat was at {kelvin:.0f} K, but the momenta are those of {kinetic:.0f} K, so the "
                "intensities are off by that ratio; equilibrate first, or run for longer",
                stacklevel=3,
            )
        return kelvin


def _changes(steps: Iterable[Interval], calculator: BaseCalculator) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the changes of the dipole (steps, 3) and of the polarizability (steps, 3, 3), or None for either."""
    source = dipole_source(calculator)
    names = [name for name in (source, "polarizability") if name and name in calculator.implemented_properties]
    if not names:
        raise ValueError("a spectrum needs a model of the dipole, of Born charges or of the polarizability")

    def values(atoms: Atoms) -> dict[str, Any]:
        return {n: dipole_of(calculator, atoms) if n == "dipole" else calculator.get_property(n, atoms) for n in names}

    changes = {name: array("d") for name in names}
    last, now = None, dict[str, Any]()
    for first, second, step in steps:
        before = now if first is last else values(first)
        last, now = second, values(second)
        for name in names:
            if name == "born_effective_charges":
                change = np.einsum("kab,kb->a", (now[name] + before[name]) / 2, step.moves)
            elif name == "dipole":
                change = dipole_change(before[name], now[name], step)
            else:
                change = now[name] - before[name]
            changes[name].extend(change.ravel())
    dipole = np.array(changes[source]).reshape(-1, 3) if source else None
    alpha = np.array(changes["polarizability"]).reshape(-1, 3, 3) if "polarizability" in changes else None
    return dipole, alpha
