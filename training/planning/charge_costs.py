"""How much work the fit of a model's charges can be given in a run's time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from torchace import ACE, ModelConfig
from torchace.model.long_range import kind_of
from torchace.model.reduced import linear_config
from torchace.options.stated import stated

from ..config import TrainConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..data.split import covering_sample
from ..fit.budget import Budget, work_time
from ..solvers.charges import fit
from ..solvers.charges.candidate import PARAMETERS_PER_STEP, ChargeCandidate
from ..solvers.charges.effort import Effort
from ..solvers.charges.loss import EVIDENCE_STEPS
from ..solvers.charges.shares import ChargeModel
from .basis_costs import FLOPS
from .open_options import Options

CHARGES_SHARE = 0.4
"""The charges get at most this share of a run's time."""

RESERVED_SHARE = 0.25
"""A search leaves them at least this share."""

EFFORTS = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.008, 0.004, 0.002, 0.001)

CANDIDATES = {"fixed": 1, "learned": 2, "equilibrated": len(fit.WIDTH_FACTORS)}
"""The fit of each kind of charges starts from this many candidates."""

STAND_IN_SECONDS, PROJECTION_SECONDS = 1e-6, 2e-9
"""Each weight of the short-range energy costs this in one atom's equations, and for one label in one step."""


class ChargeCost(NamedTuple):
    """The size of a fit of charges, and its seconds for each atom: for `preparing` a candidate, and for one `step`."""

    candidates: int
    parameters: int
    preparing: float
    step: float

    def seconds(self, data: Dataset, effort: Effort) -> float:
        """Return the time of the whole fit of the charges."""
        atoms = int(covering_sample(data, effort.atoms).sizes().sum())
        rows = data.count_rows("energy") * atoms / int(data.sizes().sum())
        size, steps = effort.stand_in_size if rows else 0, effort.steps(atoms)
        evaluations = steps + (self.parameters if self.parameters <= PARAMETERS_PER_STEP * steps else 0) / 2
        noise_levels = (6 * rows + 4 * size + 4 * EVIDENCE_STEPS * min(rows, size)) * size**2 / FLOPS
        one_round = evaluations * self.step * atoms + steps * PROJECTION_SECONDS * rows * size + noise_levels
        rounds = (fit.FIRST_ROUNDS * self.candidates + fit.FURTHER_ROUNDS) * bool(self.parameters)
        return atoms * (self.candidates * self.preparing + STAND_IN_SECONDS * size) + rounds * one_round


def charge_cost(config: ModelConfig, data: Dataset) -> ChargeCost:
    """Time a step on a few frames, with a model that has nothing but the charges."""
    properties = [target.property for target in data.targets]
    degrees: dict[str, tuple[float, ...]] = {target.source: (0.0,) for target in properties}
    only_charges = replace(linear_config(config), max_degree=(0.0,), property_degrees=degrees)
    charges = ChargeModel(ACE(only_charges, properties).requires_grad_(False))
    if not (targets := charges.informative(properties)):
        return ChargeCost(0, 0, 0.0, 0.0)
    sample = covering_sample(data.with_targets(targets), BATCH_ATOMS, every_element=False)
    batch, kind = sample.batch(range(len(sample)), charges.model.cutoff), str(config.electrostatics)

    start = work_time()
    candidate = ChargeCandidate(charges, [batch], targets, kind != "equilibrated")
    preparing = work_time() - start
    tensors = [tensor.requires_grad_(True) for tensor in candidate.parameters.tensors]
    for _ in range(2):  # The first time loads the kernels.
        start = work_time()
        (shares,), _ = candidate.predictions()
        torch.autograd.grad(torch.stack([x.square().sum() for x in shares.values()]).sum(), tensors, allow_unused=True)
    atoms = len(batch.graph.numbers)
    return ChargeCost(CANDIDATES[kind], len(candidate.parameters), preparing / atoms, (work_time() - start) / atoms)


class ChargeTime(NamedTuple):
    """The part of a run's time that goes to the charges. A model without charges needs none."""

    options: Options  # that keep their fit to it
    expected: float = 0.0  # the seconds that their fit is expected to take
    reserved: float = 0.0  # the seconds that a search leaves to them


def charge_time(config: TrainConfig, model: Callable[[], ModelConfig], data: Dataset, budget: Budget) -> ChargeTime:
    """Return the time of the charges, with `descent.charge_effort` as it is stated, or else lowered to suit the budget.

    Args:
        config: The options of the run.
        model: Returns the model's config with every choice made. It is only called if there are charges to time.
        data: The training set.
        budget: The time of the run.
    """
    if not kind_of(config.model):
        return ChargeTime({})
    cost, descent = charge_cost(model(), data), config.descent
    for effort in (descent.charge_effort,) if "charge_effort" in stated(descent) else EFFORTS:
        if (seconds := cost.seconds(data, Effort(effort))) <= CHARGES_SHARE * budget.seconds:
            break
    options = {"descent": {"charge_effort": effort}} if effort < descent.charge_effort else {}
    return ChargeTime(options, seconds, max(seconds, RESERVED_SHARE * budget.seconds))
