"""The processor time that the stages of a fit will take, from a little of their work on a few frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

from torchace import ACE, ModelConfig
from torchace.io.frames import Frame
from torchace.model.config import LAYER_LIMITS
from torchace.model.outputs import expanded_properties
from torchace.options.stated import stated

from ..config import TrainConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..data.split import covering_sample
from ..fit.budget import Budget, work_time
from ..fit.stages import FEWEST_DIRECTIONS
from ..solvers.degrees import degrees_within
from ..solvers.problems import equations, problems_of

Problems = Sequence[tuple[int, int]]
"""The weights and the labels of each irrep that has a complete basis."""

FLOPS = 2.5e10

PILOT_SIZES = (100, 300, 1000)
"""The sizes of the bases that are timed. The first is also the least that a short time leads to."""

ROWS_BY_SIZE = 0.8
"""The cost of the equations grows as about this power of the size of the basis."""

EPOCH_FACTOR, EPOCH_SECONDS, EXTRA_EPOCHS = 1.12, 0.12, 6
"""Beside its steps, an epoch of layers takes this factor and these seconds more, and their fit these epochs."""

PREDICTION_IN_STEPS, PASS_IN_STEPS = 0.3, 0.25
"""The cost of validating on a frame, and of one pass through the layers, relative to that of learning from it."""

LAST_LAYER_SHARE, LAST_LAYER_LEEWAY = 0.25, 0.15
"""Of a run's time: the most that the last layer's solve gets, and what it may take without costing epochs."""


def algebra_seconds(problems: Problems) -> float:
    """Return the time of the direct solver's factorisations, from the number of their operations."""
    return sum(2 * size * min(size, rows) * (rows + 4 * min(size, rows)) for size, rows in problems) / FLOPS


def limited(problems: Problems, size: float) -> Problems:
    """Return the problems as they would be with at most this many weights each."""
    return [(int(min(own, size)), rows) for own, rows in problems]


def largest_size(problems: Problems, seconds_of: Callable[[Problems], float], seconds: float) -> int | None:
    """Return the largest size of the basis that can be fitted in the time, or None if it need not be smaller."""
    size = largest = max(size for size, _ in problems)
    while size > PILOT_SIZES[0] and seconds_of(limited(problems, size)) > seconds:
        size = round(0.9 * size)
    return size if size < largest else None


class BasisCost(NamedTuple):
    """What a complete basis of `size` weights took, in seconds: to build it, and for the equations of one atom."""

    size: int
    building: float
    equations: float

    def without_algebra(self, problems: Problems, atoms: int) -> float:
        """Return the time to build the basis of these problems, and their equations for this many atoms."""
        growth = max(size for size, _ in problems) / self.size
        return self.building * growth + self.equations * atoms * growth**ROWS_BY_SIZE

    def seconds(self, problems: Problems, atoms: int) -> float:
        """Return the time of a direct fit."""
        return self.without_algebra(problems, atoms) + algebra_seconds(problems)


def basis_cost(config: ModelConfig, data: Dataset, problems: Problems, seconds: float) -> BasisCost:
    """Time ever larger bases like that of `config`, until it is plain which size can be fitted in these seconds."""
    atoms, targets = int(data.sizes().sum()), [target.property for target in data.targets]
    heads = [p for p in expanded_properties(targets, config) if any(target.source == p.name for target in targets)]
    unset: dict[str, Any] = dict.fromkeys([*LAYER_LIMITS, "preset", "layer_cutoff", "layer_r0", "linear_properties"])
    bare = replace(config, **unset, max_degree=None, property_degrees={})
    for size in PILOT_SIZES:
        degrees = {p.name: degrees_within(bare, p, len(config.degrees(p.name)), size) for p in heads}
        start = work_time()
        model = ACE(replace(bare, max_degree=(0.0,), property_degrees=degrees), targets, seed=0)
        building = work_time() - start
        cost = model_cost(model, data)._replace(building=building)
        is_ample = cost.without_algebra(problems, atoms) < 0.3 * seconds
        is_spent = building + cost.equations * atoms > 0.5 * seconds
        if is_ample or is_spent or size >= max(own for own, _ in problems):
            break
    return cost


def model_cost(model: ACE, data: Dataset) -> BasisCost:
    """Time the equations of a model that is built already."""
    sample = covering_sample(data, BATCH_ATOMS, every_element=False)
    batch = sample.batch(range(len(sample)), model.cutoff)
    problems = [p for p in problems_of(model, [target.property for target in data.targets]) if not p.density]
    configs = {target.property.name: target.config for target in data.targets}
    for _ in range(2):  # The first time loads the kernels.
        start = work_time()
        for _ in equations(model, problems, configs, batch):
            pass
    seconds = (work_time() - start) / len(batch.graph.numbers)
    return BasisCost(max((len(problem.coefficients()) for problem in problems), default=1), 0.0, seconds)


@dataclass
class LayerCost:
    """The time of a fit of layers.

    Attributes:
        config: It has the size of the layers and of a batch.
        data: The training set.
        frames: Those of every set, since validation and the final errors take time too.
        step: The seconds of one step of the descent.
    """

    config: TrainConfig
    data: Dataset
    frames: Mapping[str, Sequence[Frame]]
    step: float
    budget: Budget

    @property
    def steps(self) -> int:
        """The number of steps in an epoch."""
        return ceil(len(self.data) / self.config.descent.batch_size)

    @property
    def epoch(self) -> float:
        """The seconds of an epoch."""
        factor = max(EPOCH_FACTOR, 1 + PREDICTION_IN_STEPS * self._relative_size("valid"))
        return factor * self.steps * self.step + EPOCH_SECONDS

    @property
    def extra_epochs(self) -> float:
        """The time of the constants, the calibration and the final errors, in epochs."""
        return max(EXTRA_EPOCHS, self._relative_size("test"), self._relative_size("valid"))

    def rows_per_weight(self) -> float:
        """Return that option of the last layer's solve: as it is stated, or else lowered to suit the time."""
        rows = self.config.direct.rows_per_weight
        if "rows_per_weight" not in stated(self.config.direct):
            while rows > 1 and self.last_layer(rows) > LAST_LAYER_SHARE * self.budget.seconds:
                rows = int(0.8 * rows)
        return float(rows)

    def last_layer(self, rows_per_weight: float) -> float:
        """Return the seconds of the passes through the layers that the equations of derivatives take."""
        variables = {target.property.by for target in self.data.targets if target.property.derivative}
        weights = 3 * (self.config.model.with_preset().channels or 0)
        directions = max(FEWEST_DIRECTIONS, rows_per_weight * weights // len(self.data))
        coordinates = [9 if by == "strain" else 3 * self.data.sizes().mean() for by in variables]
        return sum(min(directions, count) for count in coordinates) * PASS_IN_STEPS * self.steps * self.step

    def epochs_within(self, seconds: float) -> float:
        """Return how many epochs' time is left of these seconds. The `extra_epochs` are among them."""
        excess = self.last_layer(self.rows_per_weight()) - LAST_LAYER_LEEWAY * self.budget.seconds
        return (seconds - self.budget.extras - max(excess, 0.0)) / self.epoch

    def seconds(self, epochs: int) -> float:
        """Return the time of the whole fit."""
        return (epochs + self.extra_epochs) * self.epoch + self.last_layer(self.rows_per_weight())

    def _relative_size(self, name: str) -> float:
        return sum(len(frame.atoms) for frame in self.frames.get(name, ())) / int(self.data.sizes().sum())
