"""Running a solver under Lightning's Trainer."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader

from torchace import ACE

from .config import TrainConfig
from .console import Console
from .data.dataset import Dataset
from .solvers.anchor import anchor_rows, reference_energies, tether_rows
from .solvers.densities import seed_densities
from .solvers.descent import LBFGS, Adam
from .solvers.direct import DirectSolver
from .solvers.problems import fit_offsets, problems_of


def fit(model: ACE, train: Dataset, valid: Dataset | None, config: TrainConfig, console: Console) -> dict[str, str]:
    """Fit the model's weights in place. Returns what the solver chose, in words."""
    problems = problems_of(model, [target.property for target in train.targets])
    targets = {target.property.name: target.config for target in train.targets}
    fresh = config.initial is None
    choices: dict[str, str] = {}
    nonlinear = fresh and model.tables.embedding is not None
    if nonlinear:
        seed_densities(model, train)
    before = reference_energies(model)
    fit_offsets(model, problems, train)
    with _lightning_contained():
        if config.solver == "direct" or nonlinear:  # A nonlinear model starts from its best linear part.
            linear = [problem for problem in problems if not problem.density]
            anchor = anchor_rows(model, train) if fresh and model.tables.core else None
            anchor = anchor if fresh or before is None else tether_rows(model, before)
            direct = DirectSolver(model, linear, targets, config.direct, console, anchor)
            _trainer(config, [Progress(console, "Building equations")], 1).fit(direct, train.loader(model.cutoff))
            choices |= direct.choices
        if config.solver != "direct":
            assert valid is not None
            kind = Adam if config.solver == "adam" else LBFGS
            solver = kind(model.cpu(), problems, targets, config.descent, train, config.seed)
            choices |= _descend(solver, train, valid, config, console)
    for problem in problems:
        for expansion in problem.expansions:
            expansion.release()
    model.cpu().requires_grad_(True)
    return choices


def _descend(
    solver: Adam | LBFGS, train: Dataset, valid: Dataset, config: TrainConfig, console: Console
) -> dict[str, str]:
    cutoff, options, best = solver.model.cutoff, config.descent, KeepBest()
    callbacks = [Progress(console, "Epochs"), best, EarlyStopping("valid_loss", patience=options.patience)]
    logger: CSVLogger | bool = False
    if config.out is not None:
        folder = Path(config.out) / "checkpoints"
        callbacks += [ModelCheckpoint(folder, "best", monitor="valid_loss"), ModelCheckpoint(folder, "last")]
        logger = CSVLogger(config.out, name="log", version="", flush_logs_every_n_steps=1)
    if isinstance(solver, Adam):
        loader = train.loader(cutoff, options.batch_size, torch.Generator().manual_seed(config.seed))
    else:
        whole: Any = [train.loader(cutoff)]
        loader = DataLoader(whole, batch_size=None, collate_fn=lambda item: item, generator=torch.Generator())

    trainer = _trainer(config, callbacks, options.max_epochs, logger)
    trainer.validate(solver, valid.loader(cutoff), verbose=False)  # The start may be the best that there is.
    trainer.fit(solver, loader, valid.loader(cutoff))
    solver.model.load_state_dict(best.weights)
    ending = "stopped early" if trainer.current_epoch < options.max_epochs else "reached descent.max_epochs"
    kept = f"kept the weights after {best.epoch}, with validation loss {best.loss:.3g}"
    return {str(config.solver): f"{ending} after {trainer.current_epoch} epochs; {kept}"}


def _trainer(
    config: TrainConfig, callbacks: list[Callback], max_epochs: int, logger: CSVLogger | bool = False
) -> Trainer:
    return Trainer(
        accelerator=config.accelerator,
        devices=1,
        plugins=[LightningEnvironment()],  # One process, also inside a SLURM or MPI job.
        max_epochs=max_epochs,
        callbacks=callbacks,
        logger=logger,
        enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        inference_mode=False,  # Validation needs forces.
    )


class KeepBest(Callback):
    """The model's weights at the lowest validation loss."""

    def __init__(self) -> None:
        self.loss, self.epoch = float("inf"), 0
        self.weights: dict[str, Any] = {}

    def on_validation_end(self, trainer: Trainer, solver: Any) -> None:
        loss = float(trainer.callback_metrics["valid_loss"])
        if loss < self.loss or not self.weights:
            self.loss, self.epoch, self.weights = (
                loss,
                trainer.current_epoch + bool(self.weights),
                deepcopy(solver.model.state_dict()),
            )


class Progress(Callback):
    """One bar: over the batches of a single pass, or else over the epochs."""

    def __init__(self, console: Console, description: str) -> None:
        self.console, self.description = console, description

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        self.by_batch = trainer.max_epochs == 1
        total = trainer.num_training_batches if self.by_batch else trainer.max_epochs
        self.task = self.console.start(self.description, total)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.by_batch:
            self.console.bars.advance(self.task)

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        if not hasattr(self, "task"):
            return
        description = f"{self.description} (validation loss {trainer.callback_metrics['valid_loss']:.3g})"
        self.console.bars.update(self.task, advance=1, description=description)

    def on_train_end(self, *_: Any) -> None:
        self.console.finish(self.task)

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "task"):
            self.console.finish(self.task)


@contextmanager
def _lightning_contained() -> Iterator[None]:
    """Hold back Lightning's advice, which is about choices that the user did not make, and undo its side effects."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, handler = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as exit:
        if isinstance(exit.__context__, KeyboardInterrupt):  # Lightning answers Ctrl-C by ending the process.
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGINT, handler)
