"""The stages that take steps, with their checkpoints, logs and deadline."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from pytorch_lightning import Callback

from torchace import ACE
from torchace.io.model_file import read_archive
from torchace.kernels.threads import kernels_alone
from torchace.model.reduced import without_layers

from ...data.dataset import Dataset
from ...solvers.descent.base import PROGRESS_KEY, Descent
from ...solvers.descent.layers import LayerDescent
from ...solvers.descent.linear import LinearDescent
from ...solvers.problems import problems_of, remainders
from ..interrupts import falling_back_on
from ..stage import Context, Findings, FitData, of_heads
from ..trainer import Checkpoints, Deadline, LogEpochs, ProgressBar, new_trainer


@dataclass(frozen=True)
class DescendBasis:
    """Fits the complete basis and any embedding by steps. `kind` is the class of the solver that takes them."""

    kind: type[LinearDescent]

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Descend, and return how that ended, the losses of each epoch, and the weights that were kept."""
        config, problems = context.config, problems_of(model, data.targets)
        solver = self.kind(
            model, data.configs, config.descent, context.world, problems, data.train, config.seed, context.kept
        )
        return descend(solver, data.train, data.validation(), context)


@dataclass(frozen=True)
class DescendLayers:
    """Fits the layers to what the rest of the model leaves of the labels of the named `heads`."""

    heads: Collection[str]

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Descend, and return how that ended, the losses of each epoch, and the weights that were kept."""
        config, rest = context.config, without_layers(model)
        train, valid = remainders(rest, of_heads(data.train, self.heads)), remainders(rest, data.validation(self.heads))
        solver = LayerDescent(
            model, data.configs, config.descent, context.world, train, context.is_fresh, str(config.solver)
        )
        with kernels_alone():
            return descend(solver, train, valid, context)


def descend(solver: Descent, train: Dataset, valid: Dataset, context: Context) -> Findings:
    """Run or resume a solver's epochs, give its model the best weights, and return those with the losses.

    Args:
        solver: Takes the steps.
        train: The frames and labels that it fits.
        valid: The frames by which the best epoch is chosen.
        context: The run, whose folder gets the checkpoints.
    """
    config = context.config
    if config.resume and config.out and (path := Path(config.out, "checkpoints", "last.ckpt")).exists():
        _resume(solver, path)
        context.console.facts({"resumed": f"after epoch {solver.progress.epoch}"})
    progress = solver.progress
    trainer = new_trainer(config, context.world, _callbacks(context), config.descent.max_epochs - progress.epoch)
    with falling_back_on(progress.best_weights, solver.model):
        if not progress.history:
            trainer.validate(solver, solver.batches(valid), verbose=False)
        context.log.log_epochs(progress.history)
        if not solver.is_done():
            trainer.fit(solver, solver.training_batches(train, config.seed), solver.batches(valid))
    solver.model.cpu().load_state_dict(progress.best_weights)
    ending = {str(config.solver): _describe_ending(solver, can_resume=bool(config.out))}
    return Findings(ending, history=progress.history, best_weights=progress.best_weights)


def _resume(solver: Descent, path: Path) -> None:
    checkpoint = read_archive(path)
    if not isinstance(checkpoint, dict) or PROGRESS_KEY not in checkpoint:
        raise ValueError(f"{path} holds no state to resume from; go on from its weights with --initial")
    solver.resume(checkpoint)


def _callbacks(context: Context) -> list[Callback]:
    callbacks: list[Callback] = [ProgressBar(context.console, "Epochs", by_batch=False)]
    if context.config.out:
        callbacks.append(Checkpoints(Path(context.config.out)))
    callbacks.append(LogEpochs(context.log))
    if context.budget:
        callbacks.append(Deadline(context.budget, context.world))
    return callbacks


def _describe_ending(solver: Descent, can_resume: bool) -> str:
    progress, advice = solver.progress, ""
    ending = "stopped early" if progress.epoch < solver.config.max_epochs else "reached descent.max_epochs"
    if not solver.is_done():
        ending, advice = "ran out of minutes", "; --resume goes on from there" if can_resume else ""
    kept = f"kept the weights after {progress.best_epoch}, with validation loss {progress.best_loss:.3g}"
    return f"{ending} after {progress.epoch} epochs; {kept}{advice}"
