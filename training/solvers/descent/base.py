"""What all solvers that take steps share: validation, the best weights so far, and a state to resume from."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from torchace import ACE, Graph
from torchace.io.model_data import to_data
from torchace.io.model_file import CHECKPOINT_KEY

from ...config import DescentConfig, TargetConfig
from ...data.dataset import Batch
from ...objective.loss import SQUARES, Loss, Power, count
from ..processes import World

PROGRESS_KEY = "torchace_progress"


@dataclass
class Progress:
    """Where a descent stands after a whole number of epochs."""

    epoch: int = 0
    best_epoch: int = 0
    best_loss: float = float("inf")
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)

    def stale_epochs(self) -> int:
        """Since the best epoch, if the start is not counted: the first steps often make things worse."""
        losses = [row["valid_loss"] for row in self.history[1:]]
        return len(losses) - 1 - losses.index(min(losses)) if losses else 0


class Descent(LightningModule):
    """Subclasses set the `loss` and take the steps. The validation loss is always one of squares.

    A batch is empty where this process has no share of it.
    """

    loss: Loss
    stops_early = True
    leeway = 1.0  # An epoch is kept if its validation loss is below this many times the lowest so far.

    def __init__(self, model: ACE, targets: Mapping[str, TargetConfig], config: DescentConfig, world: World) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model = model.requires_grad_(False)
        self.targets, self.config, self.world = targets, config, world
        self.progress = Progress()
        self.optimizer_state = None
        self.train_losses: list[float] = []
        self.valid_sums = torch.zeros(len(targets), 2, dtype=torch.float64)

    def predictions(self, graph: Graph, names: list[str]) -> dict[str, Tensor]:
        raise NotImplementedError

    def new_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def update_model(self) -> None:
        """Give `model` the present weights."""
        raise NotImplementedError

    def order(self, frames: int, seed: int) -> np.ndarray:
        """Of the frames in the coming epoch. It depends on nothing that resuming would lose."""
        return np.random.default_rng((seed, self.progress.epoch)).permutation(frames)

    def free_parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter.numel()]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.free = self.free_parameters()  # Finding them takes as long as a tenth of a step.
        self.optimizer = self.new_optimizer()
        if self.optimizer_state:
            self.optimizer.load_state_dict(self.optimizer_state)
        return self.optimizer

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch if device.type == "cpu" else super().transfer_batch_to_device(batch, device, dataloader_idx)

    def sums(self, batch: Batch, power: Power) -> dict[str, Tensor]:
        return self.loss.sums(self.predictions(batch.graph, list(batch.labels)), batch, power)

    def shared_loss(self, own: Tensor | None) -> Tensor:
        """Add up the loss and the gradients of all processes."""
        loss = self.world.sum(torch.zeros((), device=self.device).double() if own is None else own.detach().double())
        if not loss.isfinite():
            raise ValueError(
                f"the loss is {loss.item()} in epoch {self.progress.epoch + 1}; lower --descent.learning_rate"
            )
        self.world.add_gradients(self.free)
        return loss

    def validation_step(self, batch: Batch) -> None:
        if not batch:
            return
        for name, value in self.sums(batch, SQUARES).items():
            row = [value.item(), count(batch.labels[name], SQUARES)]
            self.valid_sums[list(self.targets).index(name)] += torch.tensor(row, dtype=torch.float64)

    def on_validation_epoch_end(self) -> None:
        sums, progress = self.world.sum(self.valid_sums.to(self.device)).tolist(), self.progress
        losses = {
            f"valid_{name}_loss": total / terms
            for name, (total, terms) in zip(self.targets, sums, strict=True)
            if terms
        }
        loss = sum(losses.values())
        if progress.history:  # The first row is the start, which may be the best that there is.
            progress.epoch += 1
        progress.history.append({"epoch": progress.epoch, "valid_loss": loss} | losses)
        if self.train_losses:
            progress.history[-1]["train_loss"] = sum(self.train_losses) / len(self.train_losses)
        self.valid_sums, self.train_losses = torch.zeros_like(self.valid_sums), []
        self.update_model()
        lowest = min((row["valid_loss"] for row in progress.history[:-1]), default=np.inf)
        if loss < self.leeway * lowest or not progress.best_weights:
            progress.best_weights.update(deepcopy(self.model.state_dict()))
            progress.best_epoch, progress.best_loss = progress.epoch, loss
        self.trainer.should_stop = self.is_done()

    def is_done(self) -> bool:
        stale = self.stops_early and self.progress.stale_epochs() >= self.config.patience
        return stale or self.progress.epoch >= self.config.max_epochs

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {CHECKPOINT_KEY: to_data(self.model), PROGRESS_KEY: asdict(self.progress)}

    def resume(self, checkpoint: dict[str, Any]) -> None:
        self.load_state_dict(checkpoint["state_dict"])
        self.progress, self.optimizer_state = Progress(**checkpoint[PROGRESS_KEY]), checkpoint["optimizer_states"][0]
