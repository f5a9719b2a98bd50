"""Adam and L-BFGS."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from torchace import ACE
from torchace.io.model_file import CHECKPOINT_KEY, to_data
from torchace.nn.expansion import Expansion

from ..config import DescentConfig, TargetConfig
from ..data.dataset import Batch, Dataset
from .densities import Sample
from .preconditioner import Coordinates, precondition
from .problems import Problem, weighted

SKETCH_ATOMS = 3000
BOLDNESS = 10.0


class Descent(LightningModule):
    """Minimises Σ_targets weight² × (mean squared error) / (the same before the fit). Subclasses take the steps."""

    first_linear_part: Tensor | None

    def __init__(
        self,
        model: ACE,
        problems: Sequence[Problem],
        targets: Mapping[str, TargetConfig],
        config: DescentConfig,
        data: Dataset,
        seed: int,
    ) -> None:
        super().__init__()
        self.model, self.problems, self.targets, self.config = model.requires_grad_(False), problems, targets, config
        coordinates, self.sizes = precondition(
            model, problems, targets, data.sample(SKETCH_ATOMS).loader(model.cutoff), seed
        )
        self.coordinates: list[Coordinates] = nn.ModuleList(coordinates)  # type: ignore[assignment]
        self.register_buffer("first_linear_part", None)
        if any(problem.density for problem in problems):
            self._prepare_embedding(data)
        self.counts = {name: data.count_labels(name) for name in targets}
        self.frames = len(data)
        self.valid_squares: Counter[str] = Counter()
        self.valid_counts: Counter[str] = Counter()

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
            slopes = torch.ones_like(slopes) if self.model.config.embedding == "network" else slopes / BOLDNESS
        for problem, coordinates in zip(self.problems, self.coordinates, strict=True):
            if problem.density:
                coordinates.widths /= slopes[problem.density]

    def free_parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def expansion_weights(self) -> dict[Expansion, Tensor]:
        weights: dict[Expansion, Tensor] = {}
        for problem, coordinates in zip(self.problems, self.coordinates, strict=True):
            weights |= zip(problem.expansions, problem.split(coordinates()), strict=True)
        if self.first_linear_part is not None:
            first, *others = self.model.heads["energy"].contraction.expansions
            linear_part = self.sample.linear_part(self.model, [weights[density] for density in others])
            weights[first] = weights[first] - linear_part + self.first_linear_part
        return weights

    def squared_errors(self, batch: Batch) -> dict[str, Tensor]:
        """Each target's sum of squared, scaled errors over the labels that exist."""
        names = {parameter: name for name, parameter in self.model.named_parameters()}
        weights = {names[expansion.weight]: weight for expansion, weight in self.expansion_weights().items()}
        predictions = torch.func.functional_call(self.model, weights, (batch.graph, list(batch.labels)))
        squares = {}
        for name, labels in batch.labels.items():
            errors = (predictions[name].reshape(labels.shape) - labels.nan_to_num()) * labels.isfinite()
            errors = weighted(errors, self.model.properties[name], self.targets[name], batch.graph)
            squares[name] = errors.square().sum() * (self.targets[name].weight / self.sizes[name]) ** 2
        return squares

    def loss(self, batch: Batch) -> Tensor:
        """The batch's share of the loss over the whole training set."""
        loss = torch.stack([value / self.counts[name] for name, value in self.squared_errors(batch).items()]).sum()
        if not loss.isfinite():
            raise ValueError(f"the loss is {loss.item()} in epoch {self.current_epoch}; lower --descent.learning_rate")
        return loss

    def validation_step(self, batch: Batch) -> None:
        for name, value in self.squared_errors(batch).items():
            self.valid_squares[name] += value.item()  # type: ignore[assignment]
            self.valid_counts[name] += int(batch.labels[name].isfinite().sum())

    def on_validation_epoch_end(self) -> None:
        losses = {name: self.valid_squares[name] / count for name, count in self.valid_counts.items() if count}
        self.log_dict({"valid_loss": sum(losses.values()), **{f"valid_{name}_loss": x for name, x in losses.items()}})
        self.valid_squares.clear()
        self.valid_counts.clear()
        self.update_model()

    @torch.no_grad()
    def update_model(self) -> None:
        for expansion, weight in self.expansion_weights().items():
            expansion.weight.copy_(weight)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.update_model()
        checkpoint[CHECKPOINT_KEY] = to_data(self.model)


class Adam(Descent):
    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.free_parameters(), self.config.learning_rate, eps=1e-12)
        halving = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=0.5, patience=self.config.patience // 5, threshold=0.05
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": halving, "monitor": "valid_loss"}}

    def training_step(self, batch: Batch) -> Tensor:
        frames = len(batch.graph.cell)
        loss = self.loss(batch) * self.frames / frames
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=frames)
        return loss


class LBFGS(Descent):
    """An epoch is one step of ten iterations, each over the whole training set, which it is given as one item."""

    def configure_optimizers(self) -> Any:
        self.automatic_optimization = False
        return torch.optim.LBFGS(
            self.free_parameters(),
            max_iter=10,
            history_size=200,
            tolerance_grad=0,
            tolerance_change=1e-30,
            line_search_fn="strong_wolfe",
        )

    def training_step(self, loader: Iterable[Batch]) -> None:
        optimizer: Any = self.optimizers()
        losses = []

        def closure() -> Tensor:
            optimizer.zero_grad()
            total = torch.zeros((), dtype=torch.float64, device=self.device)
            for batch in loader:
                loss = self.loss(self.transfer_batch_to_device(batch, self.device, 0))
                self.manual_backward(loss)
                total += loss.detach()
            losses.append(total)
            return total

        optimizer.step(closure)
        self.log("train_loss", min(losses), on_step=False, on_epoch=True, batch_size=1)
