"""The processor time that a run may take, and how much of it is left."""

import time
import warnings
from dataclasses import dataclass, field

from torchace.kernels.numba_internals import compiling_seconds

MINUTES = 10.0
"""The minutes of the search for a model, if the config states none."""

EXTRA_SECONDS, EXTRA_SHARE = 15.0, 0.25
"""The set-up, the final errors and the report are left this many seconds, or this share of a short time."""

LEEWAY_FACTOR, LEEWAY_SECONDS = 1.5, 10.0
"""Estimates are rough, so only a run that is longer than its time by this factor and these seconds is warned of."""


def work_time() -> float:
    """Return the processor time in seconds, less that of compiling kernels, which only a machine's first run does."""
    return time.process_time() - compiling_seconds()


@dataclass
class Budget:
    """The time of one run.

    Attributes:
        seconds: The processor time that it may take in all.
        start: The `work_time` at which it began.
        warning: What it was warned of, if it cannot keep to its time.
    """

    seconds: float
    start: float = field(default_factory=work_time)
    warning: str | None = None

    @property
    def extras(self) -> float:
        """The seconds that are set aside for all but the solvers."""
        return min(EXTRA_SECONDS, EXTRA_SHARE * self.seconds)

    def left(self) -> float:
        """Return the seconds that are left, which are negative once the time is up."""
        return self.start + self.seconds - work_time()

    def expect(self, seconds: float, remedy: str) -> None:
        """Warn, once, if work of this many more seconds takes the run far beyond its time. `remedy` ends the text."""
        whole = self.seconds - self.left() + seconds
        if self.warning is None and whole > LEEWAY_FACTOR * self.seconds + LEEWAY_SECONDS:
            self.warning = (
                f"this fit needs about {whole / 60:.2g} minutes of processor time, but minutes is "
                f"{self.seconds / 60:g}; {remedy}"
            )
            warnings.warn(self.warning, stacklevel=2)
