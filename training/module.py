"""Any network from a `Graph` to properties, for a stock Lightning `Trainer`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from ase.data import atomic_numbers
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from torchace import ACE, Graph, Property
from torchace.model.unlabelled import mask_unlabelled
from torchace.model.wrapper import wrapped

from .config import TargetConfig
from .data.dataset import Batch, Collator
from .fit.scales import error_sizes, fit_offsets, fit_scales, step_sizes
from .objective.loss import LENGTHS, Loss, count
from .planning.training_domain import training_domain

__all__ = ["PropertyModule"]

WARM_UP, PLATEAU = 0.03, 0.2
"""Shares of the run. The learning rate rises over the first, and falls linearly to zero after the second."""


class PropertyModule(LightningModule):
    """Trains a network on the batches of an `AtomsDataModule`, and is then a model for `ACECalculator` and `export`.

    Before the first step it fits a scale to each irrep of each output, and an offset for each element to the
    invariants, so the network may work with numbers of order one. Forces and other derivatives come from autograd.

    It logs `train_loss`, `val_loss` and `test_loss`, and `val_NAME_rmse`, `val_NAME_mae` and their like for the test
    set, in ASE's units and with energies per atom.

    Args:
        network: `network(graph)` gives a dict of tensors (atoms or structures, 3, ..., 3). An `ACE` is such a network.
        properties: What to fit, such as `data.properties`, or a list of names and `Property` values.
        learning_rate: Of Adam, at its highest. It falls to zero at the `Trainer`'s last epoch.
        optimizer: A function from the parameters to an optimizer, to use instead of Adam and its schedule.
    """

    sizes: Tensor

    def __init__(
        self,
        network: nn.Module,
        properties: Mapping[str, Property] | Iterable[str | Property],
        learning_rate: float = 0.02,
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] | None = None,
    ) -> None:
        super().__init__()
        if not 0 < learning_rate < float("inf"):
            raise ValueError(f"learning_rate is {learning_rate}; it must be positive")
        given = [properties] if isinstance(properties, str) else properties
        targets = list(given.values() if isinstance(given, Mapping) else given)
        self.model = wrapped(network, targets)
        self.names = [target if isinstance(target, str) else target.name for target in targets]
        self.learning_rate, self.new_optimizer = learning_rate, optimizer
        self.configs = dict.fromkeys(self.names, TargetConfig())
        self.step_factors: dict[nn.Parameter, Tensor] = {}
        self.totals: dict[str, Tensor] = {}
        self.register_buffer("sizes", torch.ones(len(self.names), dtype=torch.float64))

    @property
    def network(self) -> nn.Module:
        return self.model.network

    def forward(self, graph: Graph, properties: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The network's outputs with their scales and offsets, and their responses: the named ones, or all."""
        return self.model(graph, properties)

    def setup(self, stage: str) -> None:
        if not str(self.trainer.precision).startswith(("32", "64")):
            raise ValueError(f"the Trainer has the precision {self.trainer.precision}; torchace needs 32 or 64 bits")

    def on_fit_start(self) -> None:
        collator = getattr(self.trainer.fit_loop._data_source.dataloader(), "collate_fn", None)
        if not isinstance(collator, Collator):
            raise ValueError("a PropertyModule trains on an AtomsDataModule, or on its train_dataloader()")
        data, model = collator.data, self.model
        self.configs |= {t.property.name: t.config for t in data.targets if t.property.name in self.names}
        if missing := [name for name in self.names if name not in {t.property.name for t in data.targets}]:
            raise ValueError(f"{', '.join(missing)} is not among the targets of the training data")

        is_new, network = model.trained_cutoff is None, self.network
        assert collator.cutoff is not None
        cutoff = network.cutoff if isinstance(network, ACE) else collator.cutoff
        if collator.cutoff < cutoff:
            raise ValueError(f"the data have the cutoff {collator.cutoff} Å, but the network needs {cutoff} Å")
        if not is_new and cutoff != model.cutoff:
            raise ValueError(f"the data have the cutoff {cutoff} Å, but the first fit had {model.cutoff} Å")
        if isinstance(network, ACE):
            data.require_elements(network.elements)
            elements = list(network.elements)
        else:
            elements = sorted({*data.elements(), *model.trained_elements}, key=atomic_numbers.__getitem__)
        model.set_extra_state(model.get_extra_state() | {"cutoff": cutoff, "elements": elements})
        model.inputs |= {tensor.name: tensor for tensor in data.inputs}
        model.metadata |= training_domain(model, data, fresh=not model.metadata)
        if isinstance(network, ACE):
            network.metadata, network.posterior = dict(model.metadata), None  # That was of other weights.
            vars(network).pop("domain", None)
            mask_unlabelled(network)

        if is_new:
            fit_scales(model, data)
        if self.trainer.ckpt_path is None:  # A resumed fit goes on as it was.
            fit_offsets(model, data)
        if is_new:
            self.sizes.copy_(torch.tensor(list(error_sizes(model, data, self.configs).values())))
        self.step_factors.update(step_sizes(model, data))

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if self.new_optimizer is not None:
            return self.new_optimizer(parameters)
        optimizer = _ScaledAdam(parameters, self.learning_rate, self.step_factors)
        steps = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            if not 0 < steps < float("inf"):
                return 1.0
            return max(0.0, min((step + 1) / (WARM_UP * steps), 1.0, (1 - step / steps) / (1 - PLATEAU)))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _own_labels(self, batch: Batch) -> Batch:
        return batch._replace(labels={name: x for name, x in batch.labels.items() if name in self.names})

    def _loss_sums(self, predictions: Mapping[str, Tensor], batch: Batch) -> dict[str, Tensor]:
        sizes = dict(zip(self.names, self.sizes.tolist(), strict=True))
        return Loss(self.model.properties, self.configs, sizes).sums(predictions, batch, LENGTHS)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        batch = self._own_labels(batch)
        sums = self._loss_sums(self(batch.graph, list(batch.labels)), batch)
        loss = torch.stack([x / max(1, count(batch.labels[name], LENGTHS)) for name, x in sums.items()]).sum()
        if not loss.isfinite():
            raise ValueError(f"the loss is {loss.item()} in epoch {self.current_epoch + 1}; lower the learning_rate")
        self.log(
            "train_loss",
            loss,
            prog_bar=True,
            on_step=False,
            on_epoch=True,
            batch_size=len(batch.frames),
            sync_dist=True,
        )
        return loss

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        """Adds to each target's sums, so that its errors are those of all loaders and no mean over batches."""
        batch = self._own_labels(batch)
        predictions = self(batch.graph, list(batch.labels))
        for name, loss in self._loss_sums(predictions, batch).items():
            labels = batch.labels[name]
            errors = predictions[name].reshape(labels.shape) - labels
            if name == "energy":
                errors = errors / batch.graph.sizes()[:, None]
            errors = errors[labels.isfinite()]
            sums = [
                float(loss),
                count(labels, LENGTHS),
                float(errors.square().sum()),
                float(errors.abs().sum()),
                len(errors),
            ]
            self.totals[name] = self.totals.get(name, 0) + torch.tensor(sums, dtype=torch.float64)

    def test_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, index)

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    def _log_errors(self, prefix: str) -> None:
        nothing, total_loss = torch.zeros(5, dtype=torch.float64), 0.0
        for name in self.names:
            sums = self.trainer.strategy.reduce(self.totals.pop(name, nothing).clone().to(self.device), reduce_op="sum")
            loss, terms, squares, lengths, components = sums.tolist()
            if components:
                total_loss += loss / terms
                errors = {"rmse": (squares / components) ** 0.5, "mae": lengths / components}
                self.log_dict({f"{prefix}_{name}_{kind}": x for kind, x in errors.items()}, sync_dist=True)
        self.log(f"{prefix}_loss", total_loss, prog_bar=True, sync_dist=True)

    def predict_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self(batch.graph)


class _ScaledAdam(torch.optim.Adam):
    """Adam, with the steps of some parameters multiplied by a factor for each of their entries."""

    def __init__(self, parameters: list[nn.Parameter], rate: float, factors: Mapping[nn.Parameter, Tensor]) -> None:
        super().__init__(parameters, rate, betas=(0.9, 0.99), eps=1e-12)
        self.factors = factors

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        before = {parameter: parameter.detach().clone() for parameter in self.factors}
        loss = super().step(closure)
        with torch.no_grad():
            for parameter, factor in self.factors.items():
                parameter.copy_(before[parameter] + factor * (parameter - before[parameter]))
        return loss
