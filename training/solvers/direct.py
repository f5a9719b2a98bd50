"""The direct solver: one pass over the data, then linear algebra."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from pytorch_lightning import LightningModule

from torchace import ACE

from ..config import DirectConfig, TargetConfig
from ..console import Console
from ..data.dataset import Batch
from .evidence import maximise_evidence
from .posterior import posterior
from .prior import Prior
from .problems import Problem, equations
from .rows import Rows

ENERGY_EMPHASIS = 8.0
"""How much more a value counts than its noise level says, when it is fitted together with its derivatives.

The model's errors in the forces of one structure are not independent, as the evidence takes them to be, so it
overrates how much they tell.
"""


class DirectSolver(LightningModule):
    """Streams the rows of each problem into a triangular factor, and solves at the end of the only epoch."""

    def __init__(
        self,
        model: ACE,
        problems: Sequence[Problem],
        targets: Mapping[str, TargetConfig],
        config: DirectConfig,
        console: Console,
        anchor: Rows | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.problems, self.targets, self.config, self.console = model, problems, targets, config, console
        self.rows = [{t.name: Rows(len(problem.coefficients())) for t in problem.targets} for problem in problems]
        self.anchor = anchor
        self.choices: dict[str, str] = {}

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Batch) -> None:
        for index, target, X, y in equations(self.model, self.problems, self.targets, batch):
            self.rows[index][target].add(X, y)

    def on_train_epoch_end(self) -> None:
        for problem in self.problems:
            self._solve(problem, self.rows.pop(0))

    def _solve(self, problem: Problem, rows: Mapping[str, Rows]) -> None:
        data, prior = list(rows.values()), Prior(problem, self.model.config.l_weight)
        if not any(block.matrix()[:, -1].any() for block in data):
            self.choices[problem.name] = "nothing is left to fit after the constants"
            return
        steps = self.console.track(range(self.config.max_iterations), f"Solving {problem.name}")
        widths, noise, solution = maximise_evidence(data, prior, steps)

        weights = np.array(
            [
                self.targets[target.name].weight * (1 if target.derivative else ENERGY_EMPHASIS)
                for target in problem.targets
            ]
        )
        blocks, scales = data, noise * weights[np.argmax([block.count for block in data])] / weights
        if self.anchor is not None and problem.head == "energy":
            blocks, scales = [*data, self.anchor], np.append(scales, 1.0)
        if len(blocks) > 1:
            solution = posterior(blocks, widths, scales)
        problem.assign(problem.coefficients() + torch.from_numpy(widths * solution.u).to(self.device))

        levels = ", ".join(f"{name} {level:.2g}" for name, level in zip(rows, noise, strict=True))
        self.choices[problem.name] = (
            f"the data determine {solution.determined.sum():.0f} of {len(widths)} weights; "
            f"prior width ∝ degree^{prior.exponent(widths):.1f}; noise: {levels}"
        )
