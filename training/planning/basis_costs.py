"""The processor time that the fit of a complete basis will take, from a little of its work on a few frames."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torchace import ACE, ModelConfig
from torchace.model.outputs import expanded_properties

from ..config import TrainConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..data.split import covering_sample
from ..fit.budget import work_time
from ..solvers.degrees import degrees_within
from ..solvers.problems import equations, problems_of
from .open_options import KIND_OPTIONS

ProblemSizes = Sequence[tuple[int, int]]
"""The numbers of weights and of labels of each irrep that has a complete basis."""

FLOPS = 2.5e10
"""One core does about this many operations of linear algebra in a second."""

PILOT_SIZES = (100, 300, 1000)
"""The sizes of the bases that are timed. The first is also the least that a short time leads to."""

ROWS_BY_SIZE = 0.8
"""The cost of the equations grows as about this power of the size of the basis."""


def direct_solves(config: TrainConfig, initial: ACE | None) -> int:
    """Return how often a fit calls the direct solver.

    Layers have a solve before and after their descent, and a new nonlinear embedding starts from its best linear part.
    """
    if config.model.channels:
        return 2
    return int(config.solver == "direct" or (config.model.embedding != "linear" and initial is None))


def algebra_seconds(problems: ProblemSizes) -> float:
    """Return the time of the direct solver's factorisations, from the number of their operations."""
    return sum(2 * size * min(size, rows) * (rows + 4 * min(size, rows)) for size, rows in problems) / FLOPS


def limited(problems: ProblemSizes, size: float) -> ProblemSizes:
    """Return the problems as they would be with at most this many weights each."""
    return [(int(min(own, size)), rows) for own, rows in problems]


def largest_size(problems: ProblemSizes, seconds_of: Callable[[ProblemSizes], float], seconds: float) -> int | None:
    """Return the largest size of the basis that can be fitted in the time, or None if it need not be smaller."""
    size = largest = max(size for size, _ in problems)
    while size > PILOT_SIZES[0] and seconds_of(limited(problems, size)) > seconds:
        size = round(0.9 * size)
    return size if size < largest else None


class BasisCost(NamedTuple):
    """The seconds that a complete basis of `size` weights took: for `building` it, and for one atom's `equations`."""

    size: int
    building: float
    equations: float

    def without_algebra(self, problems: ProblemSizes, atoms: int) -> float:
        """Return the time to build the basis of these problems, and their equations for this many atoms."""
        growth = max(size for size, _ in problems) / self.size
        return self.building * growth + self.equations * atoms * growth**ROWS_BY_SIZE

    def seconds(self, problems: ProblemSizes, atoms: int) -> float:
        """Return the time of a direct fit."""
        return self.without_algebra(problems, atoms) + algebra_seconds(problems)


def basis_cost(config: ModelConfig, data: Dataset, problems: ProblemSizes, seconds: float) -> BasisCost:
    """Time ever larger bases like that of `config`, until it is plain which size can be fitted in these seconds."""
    atoms, targets = int(data.sizes().sum()), [target.property for target in data.targets]
    heads = [p for p in expanded_properties(targets, config) if any(target.source == p.name for target in targets)]
    unset: dict[str, Any] = dict.fromkeys([*KIND_OPTIONS, "linear_properties"])
    basis_only = replace(config, **unset, max_degree=None, property_degrees={}, reference_energies={})
    for size in PILOT_SIZES:
        degrees = {p.name: degrees_within(basis_only, p, len(config.degrees(p.name)), size) for p in heads}
        start = work_time()
        model = ACE(replace(basis_only, max_degree=(0.0,), property_degrees=degrees), targets, seed=0)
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
    problems = [p for p in problems_of(model, [target.property for target in data.targets]) if not p.layer.density]
    configs = {target.property.name: target.config for target in data.targets}
    for _ in range(2):  # The first time loads the kernels.
        start = work_time()
        for _ in equations(model, problems, configs, batch):
            pass
    seconds = (work_time() - start) / len(batch.graph.numbers)
    return BasisCost(max((problem.layer.size for problem in problems), default=1), 0.0, seconds)
