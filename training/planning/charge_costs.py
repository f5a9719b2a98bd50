"""How much work the fit of a model's charges can be given in a run's time."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchace import ACE, ModelConfig
from torchace.options.stated import stated

from ..config import DescentConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..data.split import covering_sample
from ..fit.budget import Budget, work_time
from ..solvers.charges import fit
from ..solvers.charges.effort import Effort
from ..solvers.charges.misfit import EVIDENCE_STEPS
from ..solvers.charges.shares import informative, plain_config
from .costs import FLOPS

CHARGES_SHARE = 0.4
"""The most of a run's time that the charges get."""

EFFORTS = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.008, 0.004, 0.002, 0.001)

CANDIDATES = {"fixed": 1, "learned": 2, "equilibrated": len(fit.WIDTH_FACTORS)}

STAND_IN_SECONDS, PROJECTION_SECONDS = 1e-6, 2e-9
"""For each weight of the short-range energy: of one atom's equations, and of one label in one step."""


class ChargeCost(NamedTuple):
    """What one way to make the charges took, in seconds for each atom: to prepare it, and for one step."""

    candidates: int
    unknowns: int
    preparing: float
    step: float

    def seconds(self, data: Dataset, effort: Effort) -> float:
        """Return the time of the whole fit of the charges."""
        atoms = int(covering_sample(data, effort.atoms).sizes().sum())
        rows = data.count_rows("energy") * atoms / int(data.sizes().sum())
        size, steps = effort.stand_in_size if rows else 0, effort.steps(atoms)
        evaluations = steps + (self.unknowns if self.unknowns <= fit.UNKNOWNS_PER_STEP * steps else 0) / 2
        noise_levels = (6 * rows + 4 * size + 4 * EVIDENCE_STEPS * min(rows, size)) * size**2 / FLOPS
        one_round = evaluations * self.step * atoms + steps * PROJECTION_SECONDS * rows * size + noise_levels
        rounds = (fit.FIRST_ROUNDS * self.candidates + fit.FURTHER_ROUNDS) * bool(self.unknowns)
        return atoms * (self.candidates * self.preparing + STAND_IN_SECONDS * size) + rounds * one_round


def charge_cost(config: ModelConfig, data: Dataset) -> ChargeCost:
    """Time a step on a few frames, with a model that has nothing but the charges."""
    properties = [target.property for target in data.targets]
    degrees: dict[str, tuple[float, ...]] = {target.source: (0.0,) for target in properties}
    model = ACE(replace(plain_config(config), max_degree=(0.0,), property_degrees=degrees), properties)
    assert model.electrostatics is not None
    if not (targets := informative(model, properties)):
        return ChargeCost(0, 0, 0.0, 0.0)
    sample = covering_sample(data.with_targets(targets), BATCH_ATOMS, every_element=False)
    batch, kind = sample.batch(range(len(sample)), model.cutoff), model.electrostatics.kind

    start = work_time()
    candidate = fit.Candidate(model.requires_grad_(False), [batch], targets, kind != "equilibrated")
    preparing = work_time() - start
    tensors = [tensor.requires_grad_(True) for tensor in candidate.unknowns.tensors]
    for _ in range(2):  # The first time loads the kernels.
        start = work_time()
        (shares,), _ = candidate.predictions()
        torch.autograd.grad(torch.stack([x.square().sum() for x in shares.values()]).sum(), tensors, allow_unused=True)
    atoms = len(batch.graph.numbers)
    return ChargeCost(CANDIDATES[kind], len(candidate.unknowns), preparing / atoms, (work_time() - start) / atoms)


def effort_within(config: ModelConfig, descent: DescentConfig, data: Dataset, budget: Budget) -> tuple[float, float]:
    """Return `descent.charge_effort`, as it is stated or else lowered to suit the time, and the seconds it takes."""
    cost = charge_cost(config, data)
    for effort in (descent.charge_effort,) if "charge_effort" in stated(descent) else EFFORTS:
        if (seconds := cost.seconds(data, Effort(effort))) <= CHARGES_SHARE * budget.seconds:
            break
    return effort, seconds
