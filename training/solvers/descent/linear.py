"""Adam and L-BFGS, for the weights of the complete basis."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchace import ACE, Graph
from torchace.nn.expansion import Expansion
from torchace.nn.network import FeatureMap

from ...config import DescentConfig, TargetConfig
from ...data.dataset import Batch, Dataset
from ...objective.loss import SQUARES, Loss
from ..problems import Problem
from ..processes import World
from .base import Descent
from .densities import Sample
from .preconditioner import Coordinates, precondition

SKETCH_ATOMS = 3000

DENSITY_STEP_SCALE = 10.0
"""The further densities take steps this many times larger than their linear effect on the energy would allow."""


class LinearDescent(Descent):
    """Minimises the `Loss` of squares, in coordinates that even out its curvature. Subclasses take the steps."""

    first_linear_part: Tensor | None
    kept = 0  # The embeddings of the model's first so many elements stay as they are.

    def __init__(
        self,
        model: ACE,
        targets: Mapping[str, TargetConfig],
        config: DescentConfig,
        world: World,
        problems: Sequence[Problem],
        data: Dataset,
        seed: int,
    ) -> None:
        super().__init__(model, targets, config, world)
        self.problems = problems
        coordinates, sizes = precondition(
            model, problems, targets, data.sample(SKETCH_ATOMS).loader(model.cutoff), seed
        )
        self.loss = Loss({name: model.describe(name) for name in targets}, targets, sizes)
        self.coordinates: list[Coordinates] = nn.ModuleList(coordinates)  # type: ignore[assignment]
        self.register_buffer("first_linear_part", None)
        if any(problem.density for problem in problems):
            self._prepare_embedding(data)
        self.counts = {name: data.count_labels(name) for name in targets}
        self.frames = len(data)

    def _prepare_embedding(self, data: Dataset) -> None:
        """Scale the steps of the further densities by their effect on the energy."""
        head, sample = self.model.heads["energy"], Sample(self.model, data)
        head.embedding.requires_grad_(True)
        slopes = sample.slopes(self.model)
        slopes = slopes.clamp(min=1e-3 * slopes[1:].max() + 1e-30)
        if self.model.config.embedding != "converted":  # Then all densities have one basis.
            self.sample = sample
            self.first_linear_part = sample.linear_part(
                self.model, [e.weight for e in head.contraction.expansions[1:]]
            ).detach()
            slopes = (
                torch.ones_like(slopes) if self.model.config.embedding == "network" else slopes / DENSITY_STEP_SCALE
            )
        for problem, coordinates in zip(self.problems, self.coordinates, strict=True):
            if problem.density:
                coordinates.widths /= slopes[problem.density]

    def expansion_weights(self) -> dict[Expansion | FeatureMap, Tensor]:
        weights: dict[Expansion | FeatureMap, Tensor] = {}
        for problem, coordinates in zip(self.problems, self.coordinates, strict=True):
            weights |= zip(problem.expansions, problem.split(coordinates()), strict=True)
        if self.first_linear_part is not None:
            first, *others = self.model.heads["energy"].contraction.expansions
            linear_part = self.sample.linear_part(self.model, [weights[density] for density in others])
            corrected = weights[first] - linear_part + self.first_linear_part
            weights[first] = torch.where(first.active, corrected, weights[first])
        return weights

    def predictions(self, graph: Graph, names: list[str]) -> dict[str, Tensor]:
        paths = {parameter: path for path, parameter in self.model.named_parameters()}
        weights = {paths[expansion.weight]: weight for expansion, weight in self.expansion_weights().items()}
        return torch.func.functional_call(self.model, weights, (graph, names))

    def add_gradient(self, batch: Batch, factor: float = 1.0) -> Tensor:
        """Of the batch's share in the loss over the whole training set, which is returned."""
        means = [value / self.counts[name] for name, value in self.sums(batch, SQUARES).items()]
        loss = torch.stack(means).sum() * factor
        loss.backward(inputs=self.free_parameters())
        if self.kept and "energy" in self.model.heads and (embedding := self.model.heads["energy"].embedding):
            for weight in (weight for weight in embedding.parameters() if weight.grad is not None):
                weight.grad[: self.kept] = 0
        return loss.detach()

    @torch.no_grad()
    def update_model(self) -> None:
        for expansion, weight in self.expansion_weights().items():
            expansion.weight.copy_(weight)


class Adam(LinearDescent):
    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.free_parameters(), self.config.learning_rate, eps=1e-12)

    def order(self, frames: int, seed: int) -> np.ndarray:
        """That of torch's own shuffling, so that the config of any release repeats its run."""
        everyone: Any = range(frames)
        loader = DataLoader(everyone, frames, shuffle=True, generator=torch.Generator().manual_seed(seed))
        return [indices for _ in range(self.progress.epoch + 1) for indices in loader][-1].numpy()

    def on_train_epoch_start(self) -> None:
        """Halve the rate whenever the validation loss has not fallen by 5 % for a fifth of the patience."""
        rate = self.config.learning_rate
        best, waited = float("inf"), 0
        for loss in (row["valid_loss"] for row in self.progress.history[1:]):
            waited += 1
            if loss < 0.95 * best:
                best, waited = loss, 0
            if waited > self.config.patience // 5:
                rate, waited = rate / 2, 0
        self.optimizer.param_groups[0]["lr"] = rate

    def training_step(self, batch: Batch, index: int) -> None:
        frames = min(self.config.batch_size, self.frames - index * self.config.batch_size)
        self.optimizer.zero_grad()
        self.train_losses.append(
            self.shared_loss(self.add_gradient(batch, self.frames / frames) if batch else None).item()
        )
        self.optimizers().step()  # type: ignore[union-attr]


class LBFGS(LinearDescent):
    """An epoch is one step of ten iterations, each over the whole training set, which it is given as one item."""

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            self.free_parameters(),
            max_iter=10,
            history_size=200,
            tolerance_grad=0,
            tolerance_change=1e-30,
            line_search_fn="strong_wolfe",
        )

    def training_step(self, loader: Iterable[Batch]) -> None:
        losses = []

        def closure() -> Tensor:
            self.optimizer.zero_grad()
            shares = [
                self.add_gradient(self.transfer_batch_to_device(batch, self.device, 0)) for batch in loader if batch
            ]
            losses.append(self.shared_loss(torch.stack(shares).sum() if shares else None))
            return losses[-1]

        self.optimizers().step(closure)  # type: ignore[union-attr]
        self.train_losses.append(min(losses).item())
