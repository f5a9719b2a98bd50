"""How the work of fitting charges is shared out between its frames, its steps and its short-range energy."""

from typing import NamedTuple

import numpy as np

SAMPLE_ATOMS, STAND_IN_SIZE = 2000, 1200
"""At full effort, the number of atoms that are fitted, and the most weights of the short-range energy."""


WORK, STEP_RANGE = 100_000, (50, 300)
"""A round takes WORK over the number of atoms steps, but a number within STEP_RANGE."""

BY_EFFORT, STEPS_BY_EFFORT = 0.4, 0.5
"""The two sizes, and the steps, are in proportion to these powers of the effort."""


class Effort(NamedTuple):
    """The sizes that follow from `descent.charge_effort`, which is the `share` of the usual work."""

    share: float = 1.0

    @property
    def atoms(self) -> int:
        """About how many atoms the charges are fitted to."""
        return round(SAMPLE_ATOMS * self.share**BY_EFFORT)

    @property
    def stand_in_size(self) -> int:
        """The most weights of the basis that stands in for the model's short-range energy."""
        return round(STAND_IN_SIZE * self.share**BY_EFFORT)

    def steps(self, atoms: int) -> int:
        """Return the steps of one round, on a sample of this many atoms."""
        usual = np.clip(WORK * self.share**BY_EFFORT // atoms, *STEP_RANGE)
        return max(2, round(usual * self.share**STEPS_BY_EFFORT))
