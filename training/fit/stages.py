"""The stages of a fit: charges, constants, a direct solve, a descent, and with layers a direct solve again."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor
from torch.utils.data import DataLoader

from torchace import ACE
from torchace.io.console import SILENT, Console
from torchace.io.model_file import read_archive
from torchace.kernels.threads import kernels_alone
from torchace.model.design import learned_range

from ..config import TrainConfig
from ..data.dataset import Dataset
from ..objective.loss import LENGTHS, SQUARES
from ..solvers.charges.effort import Effort
from ..solvers.charges.fit import fit_charges
from ..solvers.descent.base import PROGRESS_KEY, Descent
from ..solvers.descent.blend import blend
from ..solvers.descent.densities import seed_densities
from ..solvers.descent.last_layer import calibrate, keep_the_better, validation_errors
from ..solvers.descent.layers import LayerDescent, learned_part, without_layers
from ..solvers.descent.linear import LBFGS, Adam
from ..solvers.direct.anchor import anchor_rows, reference_energies, tether_rows
from ..solvers.direct.crystals import elements_to_bound
from ..solvers.direct.left_out import Errors
from ..solvers.direct.solver import DirectSolver
from ..solvers.offsets import fit_offsets
from ..solvers.problems import problems_of, remainders
from ..solvers.processes import World, joined
from .budget import Budget
from .kept import with_old_uncertainties
from .loggers import RunLog
from .trainer import Bar, Deadline, LogEpochs, Records, lightning_contained, new_trainer

FEWEST_DIRECTIONS = 6
"""The last layer's solve takes at least this many coordinates of each structure."""


class Interrupted(KeyboardInterrupt):
    """Raised once the model has been given the best weights so far."""


@dataclass
class Fit:
    """Fits the model's weights in place.

    Attributes:
        log: Gets the losses of each epoch. Like the console, it stays with the first process.
        choices: What the solvers chose, in words.
        history: After a descent, the losses of each epoch.
        is_trial: Whether only its errors matter, and neither their estimates nor the uncertainties.
        left_out: After a direct fit, the errors of each frame if the fit had not had it.
        budget: If there is one, a descent stops when its time is up.
        kept: In fine-tuning, structures of the model's first so many elements are to keep their predictions.
    """

    model: ACE
    train: Dataset
    valid: Dataset | None
    config: TrainConfig
    console: Console = field(default_factory=lambda: SILENT)
    world: World = field(default_factory=World)
    log: RunLog = field(default_factory=RunLog)
    choices: dict[str, str] = field(default_factory=dict)
    left_out: Errors = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    is_trial: bool = False
    budget: Budget | None = None
    kept: int = 0

    def __post_init__(self) -> None:
        self.fresh = self.config.initial is None
        self.properties = [target.property for target in self.train.targets]
        # The solvers scale each target by its own errors, which would cancel a weight that all its frames share.
        means = {target.name: self.train.mean_weight(target.name) for target in self.properties}
        self.train = self.train.with_weights_over(means)
        if self.valid:
            self.valid = self.valid.with_weights_over(means)
        power = SQUARES if self.config.solver == "direct" or self.model.layers is None else LENGTHS
        self.targets = {
            p.name: replace(config, weight=config.weight * means[p.name] ** (1 / power))
            for p, _, config, _ in self.train.targets
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("console", "log")}

    def run_worker(self, world: World) -> None:
        """What a further process does."""
        self.console = SILENT
        self.log = RunLog()
        self.world = world
        self.run()

    def run(self) -> dict[str, str]:
        before = deepcopy(self.model.posterior) if self.kept else None
        with joined(self.world, self.config.accelerator, self.run_worker), lightning_contained():
            if self.model.electrostatics is not None:
                effort = Effort(self.config.descent.charge_effort)
                self.choices |= fit_charges(
                    self.model, self.train, self.targets, self.fresh, self.console, effort, self.kept
                )
            if self.model.layers is None:
                self._fit_linear()
            else:
                self._fit_layers()
        for head in self.model.heads.values():
            for expansion in head.contraction.expansions:
                expansion.release()
        self.model.cpu().requires_grad_(True)
        if before:
            self.model.posterior = with_old_uncertainties(self.model, before)
        return self.choices

    def _fit_linear(self) -> None:
        model = self.model
        nonlinear = self.fresh and model.tables.embedding is not None
        if nonlinear:  # It starts from its best linear part.
            seed_densities(model, self.train)
        self._solve(model, only_offsets=self.config.solver != "direct" and not nonlinear)
        if self.config.solver != "direct" and self.fresh and not nonlinear and model.reference_energies:
            self._solve_pairs()
        if self.config.solver != "direct":
            assert self.valid is not None
            kind = Adam if self.config.solver == "adam" else LBFGS
            problems = problems_of(model, self.properties)
            options = self.config.descent
            solver = kind(model.cpu(), self.targets, options, self.world, problems, self.train, self.config.seed)
            solver.kept = self.kept
            self._descend(solver, self.train, self.valid)
            if model.posterior:
                calibrate(model.cpu(), self.valid, self.train)

    def _solve_pairs(self) -> None:
        """With the constants held, a descent would spend its steps on the mean binding energy. Pairs take it up."""
        expansion = self.model.heads["energy"].contraction.expansions[0]
        posterior, choices = self.model.posterior, dict(self.choices)
        active = expansion.active.clone()
        expansion.active &= (expansion.factor_indices >= 0).sum(1) <= 1
        self._solve(self.model, heads=["energy"])
        expansion.active = active
        self.model.posterior, self.choices = posterior, choices
        self.model.cpu()

    def _fit_layers(self) -> None:
        model = self.model
        config = self.config
        if config.solver == "direct":
            self._solve(model)
            return
        assert self.valid is not None
        train, valid = (learned_part(model, data) for data in (self.train, self.valid))
        learned = {target.property.source for target in train.targets}
        first = {target.source for target in self.properties} - learned
        both = {name for name in learned if self.fresh and model.heads[name].has_basis}
        blended = both if config.descent.blend else set[str]()
        if config.descent.linear_start:
            first |= both - blended
        self._solve(model, only_offsets=True, heads=learned - first)
        if first:
            self._solve_without_layers(first)
        if not learned:
            return
        linear = without_layers(model)
        train, valid = (remainders(linear, data) for data in (train, valid))
        solver = LayerDescent(model, self.targets, config.descent, self.world, train, self.fresh, str(config.solver))
        with kernels_alone():
            self._descend(solver, train, valid)
        if self.is_trial:
            return
        with self._falling_back_on(solver.progress.best_weights):
            if learned - blended:
                self._solve_last_layer(solver.progress.best_weights, self.valid, learned - blended)
            if blended:
                self._blend(blended, self.valid)
            calibrate(model, learned_part(model, self.valid), self.train)
        self._warn_of_unlabelled_heads()

    def _solve_without_layers(self, heads: Collection[str]) -> None:
        """The complete basis of these heads. Those that never get layers keep its uncertainties."""
        model, linear = self.model, without_layers(self.model)
        self._solve(linear, heads=heads)
        for own, solved in zip(model.heads.values(), linear.cpu().heads.values(), strict=True):
            own.contraction.load_state_dict(solved.contraction.state_dict())
        if any(not model.heads[name].maps for name in heads):
            model.posterior = linear.posterior
        self.left_out = {}

    def _solve_last_layer(self, before: dict[str, Tensor], valid: Dataset, heads: Collection[str]) -> None:
        errors = validation_errors(self.model.cpu(), learned_part(self.model, valid), self.targets)
        if self.fresh:
            self._clear_last_layer(self.model, heads)
        self._solve(self.model, heads=heads)
        gained = keep_the_better(self.model.cpu(), before, errors, valid, self.targets)
        names = ", ".join(name for name in gained if name in heads)
        self.choices["last layer"] = f"the direct solve lowered the validation errors of {names or 'nothing'}"

    def _clear_last_layer(self, model: ACE, heads: Collection[str]) -> None:
        """The direct solver's prior is centred on the present weights."""
        for problem in problems_of(model, [target for target in self.properties if target.source in heads]):
            problem.assign(torch.zeros_like(problem.coefficients()))

    def _blend(self, heads: Collection[str], valid: Dataset) -> None:
        linear = without_layers(self.model)
        self._clear_last_layer(linear, heads)
        self._solve(linear, heads=heads)
        shares = blend(self.model.cpu(), linear.cpu(), heads, learned_part(self.model, valid), self.targets)
        self.choices["blend"] = "the complete basis has " + ", ".join(f"{x:.0%} of {n}" for n, x in shares.items())

    @contextmanager
    def _falling_back_on(self, weights: dict[str, Tensor]) -> Iterator[None]:
        """For Ctrl-C. The weights may be filled in meanwhile."""
        try:
            with lightning_contained():
                yield
        except KeyboardInterrupt:
            if not weights:
                raise
            self.model.load_state_dict(weights)
            self.model.posterior = None
            raise Interrupted from None

    def _warn_of_unlabelled_heads(self) -> None:
        """The heads that the new data or the validation set leave out."""
        assert self.model.posterior and self.valid
        learned = [name for name, head in self.model.heads.items() if head.maps]
        if others := [name for name in learned if all(p.source != name for p in self.properties)]:
            self.choices["warning"] = (
                f"the layers have changed under {', '.join(others)}, which had no labels and may now be wrong; fit "
                "them too, or keep the layers with --solver direct"
            )
        for name in others:
            self.model.posterior.samples.pop(name, None)
        names = [target.name for target in self.properties if target.source in learned]
        if unchecked := [name for name in names if name not in self.model.posterior.gain]:
            self.choices["uncertainties"] = f"too narrow for {', '.join(unchecked)}, which the validation set lacks"

    def _solve(self, model: ACE, only_offsets: bool = False, heads: Collection[str] | None = None) -> None:
        targets = [target for target in self.properties if heads is None or target.source in heads]
        problems = [problem for problem in problems_of(model, targets) if not problem.density]
        before = reference_energies(model)
        columns = {problem.head: len(problem.coefficients()) for problem in problems}
        fit_offsets(model, problems, self.train)
        if only_offsets:
            return
        anchor = None
        if "energy" in columns and not self.fresh:
            anchor = tether_rows(model, before, columns["energy"])
        elif "energy" in columns and model.tables.core and model.heads["energy"].has_basis:
            anchor = anchor_rows(model, self.train, columns["energy"])
        weights = max((len(p.coefficients()) for p in problems if any(t.derivative for t in p.targets)), default=0)
        directions = max(FEWEST_DIRECTIONS, int(self.config.direct.rows_per_weight * weights) // len(self.train))
        cross_validated = self.train if self.config.solver == "direct" and not self.is_trial else None
        bounded = []
        if self.config.direct.bound_crystals and "energy" in columns:
            bounded = elements_to_bound(model, self.train)
        solver = DirectSolver(
            model,
            problems,
            self.targets,
            self.config.direct,
            self.console,
            anchor,
            directions,
            self.world,
            cross_validated,
            bounded,
        )
        trainer = new_trainer(
            self.config,
            self.world,
            [Bar(self.console, "Building equations", by_batch=True)],
            1 + self.config.direct.robust_passes,
        )
        trainer.fit(solver, self.train.loader(model.cutoff, share=self.world.share))
        self.choices |= solver.choices
        if solver.left_out:
            self.left_out = solver.left_out.errors

    def _descend(self, solver: Descent, train: Dataset, valid: Dataset) -> None:
        config = self.config
        share = self.world.share
        cutoff = solver.model.cutoff if solver.model.layers is None else learned_range(solver.model)
        if config.resume and config.out and (path := Path(config.out, "checkpoints", "last.ckpt")).exists():
            self._resume(solver, path)
        if isinstance(solver, LBFGS):
            whole: Any = [train.loader(cutoff, share=share)]
            loader = DataLoader(whole, batch_size=None, collate_fn=lambda item: item, generator=torch.Generator())
        else:
            order = partial(solver.order, len(train), config.seed)
            loader = train.loader(cutoff, config.descent.batch_size, order, share)
        callbacks: list[Callback] = [Bar(self.console, "Epochs", by_batch=False)]
        if config.out:
            callbacks.append(Records(Path(config.out)))
        callbacks.append(LogEpochs(self.log))
        if self.budget:
            callbacks.append(Deadline(self.budget, self.world))
        trainer = new_trainer(config, self.world, callbacks, config.descent.max_epochs - solver.progress.epoch)
        progress = solver.progress
        with self._falling_back_on(progress.best_weights):
            if not progress.history:
                trainer.validate(solver, valid.loader(cutoff, share=share), verbose=False)
            self.log.log_epochs(progress.history)
            if not solver.is_done():
                trainer.fit(solver, loader, valid.loader(cutoff, share=share))
        solver.model.load_state_dict(progress.best_weights)
        self.history = progress.history
        ending = "stopped early" if progress.epoch < config.descent.max_epochs else "reached descent.max_epochs"
        if not solver.is_done():
            ending = "ran out of minutes"
        kept = f"kept the weights after {progress.best_epoch}, with validation loss {progress.best_loss:.3g}"
        self.choices[str(config.solver)] = f"{ending} after {progress.epoch} epochs; {kept}"
        if not solver.is_done() and config.out:
            self.choices[str(config.solver)] += "; --resume goes on from there"

    def _resume(self, solver: Descent, path: Path) -> None:
        checkpoint = read_archive(path)
        if not isinstance(checkpoint, dict) or PROGRESS_KEY not in checkpoint:
            raise ValueError(f"{path} holds no state to resume from; go on from its weights with --initial")
        solver.resume(checkpoint)
        self.console.facts({"resumed": f"after epoch {solver.progress.epoch}"})
