"""The direct solver: one pass over the data, then linear algebra."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from pytorch_lightning import LightningModule

from torchace import ACE
from torchace.io.console import Console
from torchace.model.uncertainty import Posterior

from ...config import DirectConfig, TargetConfig
from ...data.dataset import Batch, Dataset
from ..prior import Prior
from ..problems import Problem, equations
from ..processes import World
from .crystals import Element, correction
from .evidence import maximise_evidence
from .left_out import LeftOut
from .posterior import SAMPLES, covariance_times, posterior
from .rows import Rows

ENERGY_EMPHASIS = 8.0
"""How much more a value counts than its noise level says, when it is fitted together with its derivatives.

The model's errors in the forces of one structure are not independent, as the evidence takes them to be, so it
overrates how much they tell.
"""

FREEDOM = 3
"""Of the Student distribution that robust passes take the errors to have."""


class DirectSolver(LightningModule):
    """Streams the rows of each problem into a triangular factor, and solves at the end of each epoch.

    Given the whole data set as `cross_validated`, its last epoch also finds each frame's errors without that frame.
    The crystals of the `bounded` elements are kept above their ground states.
    """

    def __init__(
        self,
        model: ACE,
        problems: Sequence[Problem],
        targets: Mapping[str, TargetConfig],
        config: DirectConfig,
        console: Console,
        anchor: Rows | None,
        directions: int,
        world: World,
        cross_validated: Dataset | None = None,
        bounded: Sequence[Element] = (),
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model = model
        self.problems = problems
        self.targets = targets
        self.config = config
        self.console = console
        self.changes: dict[int, np.ndarray] = {}  # by problem: what earlier passes have added to the weights
        self.noise: dict[int, dict[str, float]] = {}
        self.anchor = anchor
        self.directions = directions
        self.world = world
        self.choices: dict[str, str] = {}
        self.cross_validated = cross_validated
        self.bounded = bounded
        self.left_out: LeftOut | None = None

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self.rows = [{t.name: Rows(len(problem.coefficients())) for t in problem.targets} for problem in self.problems]
        if self.cross_validated is not None and self.current_epoch == self.config.robust_passes:
            extra = self.anchor.count if self.anchor else 0
            self.left_out = LeftOut(self.model, self.problems, self.targets, self.cross_validated, extra, self.world)

    def training_step(self, batch: Batch) -> None:
        if not batch:
            return
        for found in equations(self.model, self.problems, self.targets, batch, self.directions):
            index = found.problem
            name = found.target
            damping: np.ndarray | float = 1.0
            if index in self.changes:
                damping = _student_weights(found.y / self.noise[index][name], found.item)
                found = found._replace(X=found.X * damping, y=(found.y + self.changes[index] @ found.X) * damping)
            self.rows[index][name].add(found.X, found.y)
            if self.left_out:
                self.left_out.add(found, batch, damping)

    def on_train_epoch_end(self) -> None:
        old = self.model.posterior
        self.posterior = Posterior({}, {}, {})
        for index in range(len(self.problems)):
            self._solve(index, {name: self._gathered(rows) for name, rows in self.rows.pop(0).items()})
        fitted = {problem.head for problem in self.problems}
        if old:  # Heads that had no labels keep their uncertainties.
            for field in Posterior._fields:
                kept = {name: x for name, x in getattr(old, field).items() if self.model.source(name) not in fitted}
                getattr(self.posterior, field).update(kept)
        self.model.posterior = self.posterior

    def _gathered(self, own: Rows) -> Rows:
        """Every process gets the rows of all, and then solves the same problem."""
        if self.world.size == 1:
            return own
        whole = Rows(own.width - 1)
        for rows in self.world.all_gather(own):
            whole.merge(rows)
        return whole

    def _solve(self, index: int, rows: Mapping[str, Rows]) -> None:
        problem = self.problems[index]
        rows = {name: block for name, block in rows.items() if block.count}
        data = list(rows.values())
        prior = Prior(problem, self.model.config.l_weight)
        if not len(prior.features) or not any(block.matrix()[:, -1].any() for block in data):
            self.choices[problem.name] = "nothing is left to fit after the constants"
            return
        steps = self.console.track(range(self.config.max_iterations), f"Solving {problem.name}")
        widths, noise, solution = maximise_evidence(data, prior, steps)

        weights = np.array(
            [
                self.targets[target.name].weight * (1 if target.derivative else ENERGY_EMPHASIS)
                for target in map(self.model.describe, rows)
            ]
        )
        blocks = data
        scales = noise * weights[np.argmax([block.count for block in data])] / weights
        if self.anchor is not None and problem.head == "energy":
            blocks = [*data, self.anchor]
            scales = np.append(scales, 1.0)
        if len(blocks) > 1:
            del solution  # Its factor is as large as the next one's.
            solution = posterior(blocks, widths, scales)
        else:
            scales = noise
        if self.left_out:
            self.left_out.solve(index, solution, widths, dict(zip(rows, scales, strict=False)))
        whole = widths * solution.u
        if self.bounded and problem.head == "energy":
            whole += correction(self.bounded, whole, partial(covariance_times, solution, blocks, widths, scales))
        change = whole - self.changes.get(index, 0)
        self.changes[index] = whole
        problem.assign(problem.coefficients() + torch.from_numpy(change).to(self.device))
        self.noise[index] = dict(zip(rows, noise, strict=True))
        self._record(problem, torch.from_numpy(widths * solution.samples.T), self.noise[index])

        levels = ", ".join(f"{name} {level:.2g}" for name, level in zip(rows, noise, strict=True))
        findings = [f"the data determine {solution.determined.sum():.0f} of {len(widths)} weights"]
        if self.model.heads[problem.head].has_basis:
            findings.append(f"prior width ∝ degree^{prior.exponent(widths):.1f}")
        findings.append(f"noise: {levels}")
        self.choices[problem.name] = "; ".join(findings)

    def _record(self, problem: Problem, samples: torch.Tensor, noise: Mapping[str, float]) -> None:
        """Add one irrep's samples (SAMPLES, columns) and noise levels to the posterior."""
        head = self.model.heads[problem.head]
        nothing = [torch.zeros(SAMPLES, *part.weight.shape, dtype=torch.float64) for part in head.last_layer()]
        stored = self.posterior.samples.setdefault(problem.head, nothing)
        parts = [problem.split(x.to(self.device), change=True) for x in samples]
        for expansion, weights in zip(problem.expansions, zip(*parts, strict=True), strict=True):
            stored[head.last_layer().index(expansion)] = torch.stack(weights).cpu()
        rows = head.readout.matrix.cpu().split([irrep.dim for irrep in head.readout.irreps])[problem.position]
        for name, level in noise.items():
            share = rows.square().sum(0).reshape(head.readout.target.shape)
            share = share[..., None] if share.ndim and self.model.describe(name).derivative else share
            self.posterior.noise[name] = self.posterior.noise.get(name, 0) + level**2 * share


def _student_weights(errors: np.ndarray, item: np.ndarray) -> np.ndarray:
    """For errors in units of their noise. An atom's or structure's components share one, so that rotations keep it."""
    squares = np.bincount(item, errors**2)
    counts = np.bincount(item)
    return np.sqrt((FREEDOM + counts) / (FREEDOM + squares))[item]
