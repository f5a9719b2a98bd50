"""The temperature of a trajectory."""

import warnings
from array import array
from collections.abc import Iterable, Iterator
from numbers import Real

import numpy as np
from ase import Atoms

from ...clock import TEMPERATURE, kinetic_temperature
from .spectrum import require_positive

UNSETTLED = 0.2
"""A run whose momenta miss its thermostat's temperature by this share has not reached it."""


class Thermometer:
    """Finds the temperature of a trajectory as its frames go by, unless one is `stated`, in K."""

    def __init__(self, stated: float | None) -> None:
        if stated is not None:
            require_positive("temperature", stated)
        self.stated = stated
        self.recorded, self.kinetic = array("d"), array("d")

    def watching(self, frames: Iterable[Atoms]) -> Iterator[Atoms]:
        """Yield the frames, taking note of each one's temperature."""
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
        """Return the temperature in K, and warn if the frames that have gone by contradict it."""
        if self.stated is not None:
            recorded = np.mean(self.recorded) if self.recorded else self.stated
            if abs(recorded - self.stated) > UNSETTLED * self.stated:
                warnings.warn(
                    f"the frames are from {recorded:.0f} K, and not {self.stated:g} K, so the intensities are off by "
                    "that ratio",
                    stacklevel=4,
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
                stacklevel=4,
            )
        return kelvin
