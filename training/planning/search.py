"""Finding the best model for the data within a time, where the config names none.

Small fits of both kinds are compared on held-out frames. Their errors are scaled to what the full fits would reach.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchace import ModelConfig
from torchace.io.console import Console
from torchace.io.frames import Frame
from torchace.model.build import basis_sizes
from torchace.model.long_range import kind_of, without_electrostatics
from torchace.model.outputs import expanded_properties
from torchace.options.stated import stated
from torchace.runtime.domain import BOND_RANGE

from ..config import DescentConfig, TrainConfig
from ..data.split import split_off
from ..fit.budget import Budget
from ..solvers.descent.layers import WARM_UP
from ..solvers.direct.crystals import ground_states
from . import costs, networks
from .charge_costs import effort_within
from .choices import choose_model, has_many_elements
from .networks import Options
from .open_options import merged, with_choices
from .task import datasets, define_task
from .trials import Trial, step_time, trial

SEARCH_KEY = "search"
"""In a model's metadata: what was compared and chosen, so that a resumed run need not search again."""

COLUMNS = ("candidate", "target", "held-out MAE", "expected", "seconds", "µs/atom")

FEW_ATOMS, FEW_FRAMES, FEW_LABELS = 5, 10, 1500
"""Below any of these, the complete basis is as good as exact, or nothing could be told from held-out frames."""

NEARLY_EXACT = 0.004
"""A mean error over the labels' spread. If a small basis has less, layers would not catch up."""

TRIAL_SIZE, TRIAL_ATOMS = 1000, 30_000
PROBE_SHARE, VARIANTS_SHARE = 0.07, 0.15
"""Of the time: for the short fit of layers, and for other cutoffs and degrees of the complete basis."""

BY_SIZE, BY_TIME = 0.3, 0.3
"""Errors fall about as these powers of the complete basis's size and of the layers' training time."""

CLEARLY_BETTER = 0.87
"""Less of a gain may be chance, and is not worth slower predictions or a change of the usual settings."""

LONG_RANGE = 1.5
"""Times the usual cutoff. The order is then 2, which leaves more of the weights for the radial functions."""

SIMILAR = 0.75
"""If the short run of layers has more than this of a small basis's errors, both are fitted, and blended. That
takes labels of atoms, since a few labels of structures cannot tell the right mixture."""

TRIAL_SHARE = 0.4
"""If a trial of the complete basis would take more of the time than this, nothing is compared."""

LEAST_FOR_CHARGES = 0.25
"""The share of the time that is left to the charges of a model with electrostatics."""

SHORT = 60.0
"""With fewer seconds than this, the sizes of layers are timed from the smallest on."""


class Search:
    """`choices()` gives the options to train with, and fills `rows` with what was compared."""

    def __init__(self, config: TrainConfig, frames: dict[str, list[Frame]], console: Console, budget: Budget) -> None:
        self.console, self.budget, self.frames = console, budget, frames
        self.whole, targets = define_task(replace(config, solver="direct"), frames["train"], None)
        self.data = datasets({"train": frames["train"]}, targets, self.whole)["train"]
        # The trials do without charges, and leave time for fitting those.
        self.config, self.linear = (replace(c, model=without_electrostatics(c.model)) for c in (config, self.whole))
        self.for_charges = 0.0
        self.targets = [target.property for target in targets]
        self.sources = list(dict.fromkeys(target.source for target in self.targets))
        self.rows: list[list[str]] = []
        self.reason = ""
        self.blended: list[str] = []
        self.layers_alone: list[str] = []
        self.models: dict[str, ModelConfig] = {}
        self.layer_cost: costs.LayerCost | None = None  # of the layers that were planned last
        self.affordable_epochs = 0.0

    def left(self) -> float:
        """Return the seconds that are left for the trials and the fit, apart from that of the charges."""
        return self.budget.left() - self.for_charges

    def _share(self, fraction: float) -> float:
        return fraction * (self.budget.seconds - self.for_charges)

    def choices(self) -> Options:
        if not kind_of(self.whole.model):
            return self._short_range_choices()
        effort, seconds = effort_within(self._with_charges(), self.whole.descent, self.data, self.budget)
        self.for_charges = max(seconds, LEAST_FOR_CHARGES * self.budget.seconds)
        return merged(self._short_range_choices(), {"descent": {"charge_effort": effort}})

    def _short_range_choices(self) -> Options:
        basis: Options = {"model": {"preset": "linear"}, "direct": {"bound_crystals": True}}
        labels = sum(self.data.count_labels(target.name) for target in self.targets)
        has_few = len(self.data) < FEW_FRAMES or labels < FEW_LABELS
        if self.config.prefer != "speed" and has_many_elements(self.data.elements()):
            self.reason = "layers, since a useful complete basis of so many elements would be too large"
            if has_few and self._usual_layers_fit():
                return {}
            layers = self._layers(self.sources, {}, most=DescentConfig.max_epochs if has_few else None)
            if self._can_learn():
                return layers
            self.reason = "a small complete basis, since layers need more time"
            return self._untried_basis(basis)
        held_out = None if has_few or self.data.sizes().max() <= FEW_ATOMS else self._split()
        if held_out is None:
            self.reason = "the complete basis, which suits small molecules and few labels"
            return self._untried_basis(basis)
        if self._trial_seconds() > TRIAL_SHARE * self.left():
            self.reason = "the complete basis, since there is no time to compare models"
            return self._untried_basis(basis)
        return self._compared(basis, held_out)

    def _compared(self, basis: Options, held_out: dict[str, list[Frame]]) -> Options:
        """Return the options of the kinds and variants that do best on the held-out frames."""
        small = self._basis_trial({}, held_out)
        learned: Collection[str] = ()
        if self.config.prefer == "speed":
            self.reason = "the complete basis, for speed"
        elif max(small.relative.values()) < NEARLY_EXACT:
            self.reason = "the complete basis, which is nearly exact already"
        elif not (candidates := self._open_to_layers()):
            self.reason = "the complete basis, whose crystals can be kept above the ground state at all volumes"
        else:
            learned = self._better_with_layers(candidates, small, held_out)
        if len(learned) == len(self.sources) and not self.blended:
            return self._layers(learned, {})

        if kept := [target.name for target in self.targets if target.source not in learned]:
            variant, small = self._best_variant(small, held_out, kept)
            basis = merged(basis, variant)
        seconds = self.left() * (0.3 if learned else 0.9)
        if size := costs.largest_size(self._problems(basis), partial(self._basis_seconds, small), seconds):
            basis = merged(basis, {"basis": {"size": size}})
        return self._layers(learned, basis, small) if learned else basis

    def _with_charges(self) -> ModelConfig:
        """Return the config of the usual complete basis, with the electrostatics that the trials do without."""
        names = ("electrostatics", "fixed_charges", "charge_width", "charge_degree")
        return replace(self._model({}), **{name: getattr(self.whole.model, name) for name in names})

    @cached_property
    def basis_cost(self) -> costs.BasisCost:
        return costs.basis_cost(self._with_charges(), self.data, self._problems({}), self.left())

    def _trial_seconds(self) -> float:
        atoms = int(self.data.sizes().sum())
        share = min(1.0, TRIAL_ATOMS / atoms)
        problems = [(size, round(share * rows)) for size, rows in costs.limited(self._problems({}), TRIAL_SIZE)]
        return self.basis_cost.seconds(problems, round(share * atoms))

    def _untried_basis(self, basis: Options) -> Options:
        """Return these options of the complete basis, with a smaller size if the usual one would take too long."""
        seconds_of = partial(self.basis_cost.seconds, atoms=int(self.data.sizes().sum()))
        problems = self._problems({})
        if size := costs.largest_size(problems, seconds_of, self.left() - self.budget.extras):
            basis, problems = merged(basis, {"basis": {"size": size}}), costs.limited(problems, size)
        self.budget.expect(self.for_charges + seconds_of(problems), "allow more time, or fit fewer frames")
        return basis

    def _split(self) -> dict[str, list[Frame]] | None:
        """The frames of the trials, or None if none can be spared."""
        try:
            kept, valid = split_off(self.data.sample(TRIAL_ATOMS), 0.15, self.config.seed)
        except ValueError:
            return None
        if kept.elements() != self.data.elements() or not all(valid.count_labels(t.name) for t in self.targets):
            return None
        return {name: [e.frame for e in data.examples] for name, data in (("train", kept), ("valid", valid))}

    def _record(self, title: str, found: Trial, gain: float | None) -> None:
        for index, (name, error) in enumerate(found.errors.items()):
            costs = [f"{found.seconds:.0f}", f"{1e6 * found.prediction:.3g}"] if not index else ["", ""]
            self.rows.append([title * (not index), name, f"{error:.3g}", f"{gain * error:.3g}" if gain else "", *costs])

    def _basis_trial(self, variant: Options, frames: dict[str, list[Frame]]) -> Trial:
        options = {
            "model": {"preset": "linear"},
            "basis": {"size": TRIAL_SIZE},
            "direct": {"max_iterations": 4},
        }
        changes = [f", {name} {value:g}" for group in variant.values() for name, value in group.items()]
        title = "complete basis" + "".join(changes)
        self.console.say(f"Trying a small {title}")
        found = trial(with_choices(self.config, merged(options, variant)), frames)
        self._record(title, found, self._basis_gain())
        return found

    def _model(self, options: Options) -> ModelConfig:
        """Return the config of the complete basis with these options. Choosing it takes a pass over all frames."""
        if (key := repr(options)) not in self.models:
            self.models[key] = choose_model(with_choices(self.linear, options), self.data)
        return self.models[key]

    def _problems(self, options: Options) -> costs.Problems:
        """The weights and the labels of each irrep that gets the complete basis, if it has these options."""
        model = self._model(options)
        return [
            (size, self.data.count_rows(target.name))
            for target in expanded_properties(self.targets, model)
            if target.name not in self.layers_alone
            for _, size in basis_sizes(model, target)
        ]

    def _basis_gain(self) -> float:
        if not hasattr(self, "gain"):
            self.gain = (max(size for size, _ in self._problems({})) / TRIAL_SIZE) ** -BY_SIZE
        return min(self.gain, 1.0)

    def _basis_seconds(self, small: Trial, problems: costs.Problems) -> float:
        """The rows cost as in the trial, by their number and length, and the linear algebra by its operations."""
        share = max(1.0, self.data.sizes().sum() / TRIAL_ATOMS) * (1 - len(self.layers_alone) / len(self.sources))
        growth = max(size for size, _ in problems) / TRIAL_SIZE
        return costs.algebra_seconds(problems) + small.seconds * share * growth**costs.ROWS_BY_SIZE

    def _best_variant(
        self, small: Trial, frames: dict[str, list[Frame]], names: Sequence[str]
    ) -> tuple[Options, Trial]:
        """One change after another, each kept if it clearly helps. Also returns the trial with those changes."""
        model, cutoff = self.config.model, small.config.model.cutoff or 0.0
        variants: list[Options] = [] if "l_weight" in stated(model) else [{"model": {"l_weight": 2.0}}]
        if model.cutoff is None:
            variants += [{"model": {"cutoff": round(cutoff + change, 1)}} for change in (1, -0.8)]
            if self.config.prefer != "speed" and not self.blended and self._are_of_whole_cells(names):
                reach = round(LONG_RANGE * cutoff, 1)
                variants.append({"model": {"cutoff": reach, "r0": round(0.55 * reach, 1)}, "basis": {"order": 2}})
        if max(small.relative[name] for name in names) < NEARLY_EXACT:
            return {}, small
        best, chosen = small, Options()
        for variant in variants[: int(self._share(VARIANTS_SHARE) / small.seconds)]:
            found = self._basis_trial(merged(chosen, variant), frames)
            if _ratio(found.errors, best.errors, names) < CLEARLY_BETTER:
                best, chosen = found, merged(chosen, variant)
        return chosen, best

    def _are_of_whole_cells(self, names: Sequence[str]) -> bool:
        """Such tensors respond to the fields of distant atoms, and without derivatives a long range costs little."""
        is_periodic = any(frame.atoms.pbc.all() for frame in self.frames["train"])
        return is_periodic and all(p.rank and not (p.per_atom or p.derivative) for p in self.targets if p.name in names)

    def _open_to_layers(self) -> list[str]:
        may_bound = self.config.direct.bound_crystals or "bound_crystals" not in stated(self.config.direct)
        is_bounded = may_bound and not self.linear.model.input_configs() and ground_states(self.data, BOND_RANGE)
        return [source for source in self.sources if source != "energy" or not is_bounded]

    def _better_with_layers(self, candidates: Sequence[str], small: Trial, frames: dict[str, list[Frame]]) -> list[str]:
        options = self._layers(self.sources, {})
        if not self._can_learn():
            self.reason = "the complete basis, since layers need more time"
            return []
        assert self.layer_cost is not None
        whole = options["descent"]["max_epochs"]
        epochs = min(max(2, round(self._share(PROBE_SHARE) / self.layer_cost.epoch)), whole)
        options["descent"] |= {"max_epochs": epochs}
        self.console.say(f"Trying layers for {epochs} epochs")
        config = with_choices(self.config, options)
        probe = trial(replace(config, descent=replace(config.descent, max_epochs=epochs)), frames)
        gain = (max(whole - epochs, epochs) / epochs) ** -BY_TIME
        model = options["model"]
        self._record(f"{model['layers']} layers of {model['channels']} channels, {epochs} epochs", probe, gain)

        descent = self.config.descent  # A blend overrules linear_start.
        may_blend = descent.blend or not stated(descent) & {"blend", "linear_start"}
        learned = []
        for source in candidates:
            names = [target.name for target in self.targets if target.source == source]
            ratio = _ratio(probe.errors, small.errors, names)
            # With few labels, a longer run or a larger basis would only fit those more closely.
            has_many = sum(self.data.count_labels(name) for name in names) >= FEW_LABELS
            if ratio * (gain / self._basis_gain() if has_many else 1) < CLEARLY_BETTER:
                learned.append(source)
                of_atoms = any(target.per_atom for target in self.targets if target.name in names)
                if may_blend and ratio > SIMILAR and of_atoms:
                    self.blended.append(source)
        self.layers_alone = [name for name in learned if name not in self.blended]
        kinds = {
            "layers": self.layers_alone,
            "the complete basis": [name for name in self.sources if name not in learned],
            "a blend of both": self.blended,
        }
        self.reason = "; ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items() if names)
        return learned

    def _layers(
        self, sources: Collection[str], basis: Options, small: Trial | None = None, most: int | None = None
    ) -> Options:
        """Return the options of layers for these heads, in the time that is left.

        Args:
            basis: The options of the complete basis, which the other heads get, and of which `small` is the trial.
            most: The most epochs. With it, the layers are no larger than those of the preset medium.
        """
        targets = [target for target in self.targets if target.source in sources]
        cutoff, r0 = networks.ranges(self.data)
        batch, seconds = networks.batch_size(self.data), self.left()
        options: Options = {
            "model": {"cutoff": cutoff, "layer_r0": r0, "layer_bound": "channel"},
            "descent": {"batch_size": batch, "valid_fraction": networks.valid_fraction(self.data)},
            "direct": {"bound_crystals": bool(basis)},
            "properties": {name: {"weight": x} for name, x in networks.loss_weights(targets).items()},
        }
        if small:
            seconds -= self._basis_seconds(small, self._problems(basis))
            options["model"] |= self._beside_layers(sources, basis, cutoff)
            options["descent"] |= {"blend": bool(self.blended)}

        descent, sizes = self.config.descent, networks.sizes_for(targets)
        sizes = sizes[:2] if most else sizes
        stated_epochs = descent.max_epochs if "max_epochs" in stated(descent) else 0
        index, tried = len(sizes) // 2 if seconds > SHORT else 0, dict[int, costs.LayerCost]()
        while index not in tried:
            tried[index] = self._cost_of_layers(options | {"model": options["model"] | sizes[index]})
            epochs = tried[index].epochs_within(seconds)
            if epochs < max(networks.FEWEST_EPOCHS, stated_epochs):
                index = max(index - 1, 0)
            elif epochs > networks.AMPLE_EPOCHS and index + 1 not in tried:
                index = min(index + 1, len(sizes) - 1)
        self.layer_cost = cost = tried[index]
        self.affordable_epochs = cost.epochs_within(seconds) - cost.extra_epochs
        epochs = int(np.clip(self.affordable_epochs, 2, most or networks.MOST_EPOCHS))
        decay = networks.weight_decay(targets, (stated_epochs or epochs) * cost.steps, descent.learning_rate)
        options["model"] |= sizes[index]
        options["descent"] |= {"max_epochs": epochs, "weight_decay": decay}
        options["direct"] |= {"rows_per_weight": cost.rows_per_weight()}
        return options

    def _can_learn(self) -> bool:
        """Return whether the layers that were planned last have the time to get past the warm-up of their steps."""
        assert self.layer_cost is not None
        return self.affordable_epochs >= 2 and self.affordable_epochs * self.layer_cost.steps >= WARM_UP

    def _usual_layers_fit(self) -> bool:
        """Return whether there is time for the layers and the epochs that a config gets if it is left as it is."""
        if self.left() < self.budget.extras + SHORT / 4:
            return False
        cost = self._cost_of_layers({})
        is_whole = cost.rows_per_weight() == self.config.direct.rows_per_weight
        return is_whole and cost.seconds(self.config.descent.max_epochs) < self.left() - self.budget.extras

    def _beside_layers(self, sources: Collection[str], basis: Options, layer_cutoff: float) -> Options:
        model = self._model(basis)
        kept = [source for source in self.sources if source not in sources]
        return {
            "cutoff": model.cutoff,
            "layer_cutoff": min(layer_cutoff, model.cutoff or layer_cutoff),
            "l_weight": model.l_weight,
            "property_degrees": {name: model.degrees(name) for name in [*kept, *self.blended]},
            "linear_properties": kept or None,
        }

    def _cost_of_layers(self, options: Options) -> costs.LayerCost:
        config = with_choices(self.config, options)
        task = config if options else define_task(config, self.frames["train"], None)[0]
        return costs.LayerCost(task, self.data, self.frames, step_time(config, self.frames), self.budget)


def _ratio(errors: Mapping[str, float], others: Mapping[str, float], names: Sequence[str]) -> Any:
    """The geometric mean over some targets."""
    return np.exp(np.mean([np.log((errors[name] + 1e-12) / (others[name] + 1e-12)) for name in names]))
