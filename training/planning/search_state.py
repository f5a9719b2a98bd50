"""What the parts of the search for a model share: the data, the time that is left, and the table of trials."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchace.io.console import Console
from torchace.io.frames import Frame
from torchace.model.reduced import without_electrostatics

from ..config import TrainConfig
from ..data.split import split_off
from ..fit.budget import Budget
from .baseline import Baseline
from .task import datasets, define_task
from .trials import Trial, trial

COLUMNS = ("candidate", "target", "held-out MAE", "expected", "seconds", "µs/atom")

TRIAL_ATOMS, HELD_OUT_SHARE = 30_000, 0.15
"""The trials take frames with about this many atoms in all, and hold out this share of those."""

NEARLY_EXACT = 0.004
"""If a small basis has a mean error below this share of the labels' spread, no other model would catch up."""

CLEARLY_BETTER = 0.87
"""A ratio of errors above this may be chance, and is not worth slower predictions or a change of the usual settings."""


class SearchState:
    """The data and the time of one search.

    Attributes:
        config: The run's options, without electrostatics: the trials do without charges, and leave time for those.
        task: The run's options for the direct solver, with its targets and inputs settled, and with electrostatics.
        data: The training set, for its geometry and the number of its labels. The trials fit what the baseline leaves.
        targets: The properties that are fitted.
        sources: The names of the heads that those come from.
        reserved: The seconds that are left to the fit of the charges.
        rows: The trials so far, as the cells under `COLUMNS`.
    """

    def __init__(
        self, config: TrainConfig, frames: dict[str, list[Frame]], console: Console, budget: Budget, baseline: Baseline
    ) -> None:
        self.frames, self.console, self.budget, self.baseline = frames, console, budget, baseline
        self.config = replace(config, model=without_electrostatics(config.model))
        self.task, targets = define_task(replace(config, solver="direct"), frames["train"], None)
        self.data = datasets({"train": frames["train"]}, targets, self.task)["train"]
        self.targets = [target.property for target in targets]
        self.sources = list(dict.fromkeys(target.source for target in self.targets))
        self.reserved = 0.0
        self.rows: list[list[str]] = []

    def left(self) -> float:
        """Return the seconds that are left for the trials and the fit, apart from that of the charges."""
        return self.budget.left() - self.reserved

    def share(self, fraction: float) -> float:
        """Return this fraction of the run's whole time, apart from that of the charges, in seconds."""
        return fraction * (self.budget.seconds - self.reserved)

    def trial_frames(self) -> dict[str, list[Frame]] | None:
        """Return the frames that the trials fit and those that they hold out, or None if none can be spared."""
        try:
            kept, valid = split_off(self.data.sample(TRIAL_ATOMS), HELD_OUT_SHARE, self.config.seed)
        except ValueError:
            return None
        if kept.elements() != self.data.elements() or not all(valid.count_labels(t.name) for t in self.targets):
            return None
        return {name: [e.frame for e in data.examples] for name, data in (("train", kept), ("valid", valid))}

    def try_out(self, title: str, config: TrainConfig, frames: dict[str, list[Frame]], gain: float) -> Trial:
        """Return a trial of a config, and add it to the table. The full fit should have `gain` of its errors."""
        found = trial(config, frames, self.baseline)
        for index, (name, error) in enumerate(found.errors.items()):
            costs = [f"{found.seconds:.0f}", f"{1e6 * found.prediction:.3g}"] if not index else ["", ""]
            self.rows.append([title * (not index), name, f"{error:.3g}", f"{gain * error:.3g}", *costs])
        return found


def error_ratio(errors: Mapping[str, float], others: Mapping[str, float], names: Sequence[str]) -> float:
    """Return the geometric mean of the ratios of two trials' errors, over the targets with these names."""
    return float(np.exp(np.mean([np.log((errors[name] + 1e-12) / (others[name] + 1e-12)) for name in names])))
