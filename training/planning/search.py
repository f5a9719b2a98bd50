"""Finding the best model for the data within a time, where the config names none.

Small fits of both kinds are compared on held-out frames. Their errors are scaled to what the full fits would reach.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from torchace.model.build import basis_sizes
from torchace.model.config import LAYER_LIMITS
from torchace.model.domain import BOND_RANGE
from torchace.model.long_range import kind_of, without_electrostatics
from torchace.model.outputs import expanded_properties

from ..config import BasisConfig, TargetConfig, TrainConfig
from ..config_values import configured, plain
from ..data.frames import Frame
from ..data.split import split_off
from ..data.targets import by_canonical_name
from ..output.console import Console
from ..solvers.direct.crystals import ground_states
from . import networks
from .choices import choose_model, has_many_elements
from .networks import Options
from .task import datasets, define_task
from .trials import Trial, step_time, trial

MINUTES = 10.0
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

FLOPS = 2.5e10
EPOCH_EXTRAS, RUN_EXTRAS = (1.12, 0.12), (6, 15.0)
"""Beside its steps, an epoch takes this factor and these seconds more, and a run these epochs and seconds."""


def names_a_model(config: TrainConfig) -> bool:
    model = config.model
    stated = [model.max_degree, model.preset, model.layer_cutoff, model.layer_r0, config.solver, config.initial]
    stated += [getattr(model, option) for option in LAYER_LIMITS]
    has_degrees = bool(model.property_degrees) or config.basis != BasisConfig()
    return has_degrees or model.embedding != "linear" or any(option is not None for option in stated)


def with_choices(config: TrainConfig, choices: Options) -> TrainConfig:
    """The user's own options stay as they are."""
    own, usual = plain(config), plain(TrainConfig())
    stated = by_canonical_name(config.properties)
    free = {
        group: {name: value for name, value in options.items() if own[group][name] == usual[group][name]}
        for group, options in choices.items()
        if group != "properties"
    }
    free["properties"] = {
        name: options
        for name, options in choices.get("properties", {}).items()
        if stated.get(name, TargetConfig()).weight == TargetConfig.weight
    }
    return replace(configured(config, free), minutes=None, prefer="accuracy")


class Search:
    """`choices()` gives the options to train with, and fills `rows` with what was compared.

    Args:
        start: The processor time at which the run began.
    """

    def __init__(self, config: TrainConfig, frames: dict[str, list[Frame]], console: Console, start: float) -> None:
        self.budget = 60 * (config.minutes or MINUTES)
        if kind_of(config.model):  # The trials do without charges, and leave time for fitting those.
            config, self.budget = replace(config, model=without_electrostatics(config.model)), 0.75 * self.budget
        self.config, self.console = config, console
        self.end = start + self.budget
        self.linear, targets = define_task(replace(config, solver="direct"), frames["train"], None)
        self.data = datasets({"train": frames["train"]}, targets, self.linear)["train"]
        self.frames = {name: found for name, found in frames.items() if name != "test"}
        self.targets = [target.property for target in targets]
        self.sources = list(dict.fromkeys(target.source for target in self.targets))
        self.rows: list[list[str]] = []
        self.reason = ""
        self.blended: list[str] = []
        self.layers_alone: list[str] = []

    def left(self) -> float:
        return self.end - time.process_time()

    def choices(self) -> Options:
        basis: Options = {"model": {"preset": "linear"}, "direct": {"bound_crystals": True}}
        labels = sum(self.data.count_labels(target.name) for target in self.targets)
        is_small = self.data.sizes().max() <= FEW_ATOMS or len(self.data) < FEW_FRAMES or labels < FEW_LABELS
        if self.config.prefer != "speed" and has_many_elements(self.data.elements()):
            self.reason = "layers, since a useful complete basis of so many elements would be too large"
            return {} if len(self.data) < FEW_FRAMES or labels < FEW_LABELS else self._layers(self.sources, {})
        held_out = None if is_small else self._split()
        if held_out is None:
            self.reason = "the complete basis, which suits small molecules and few labels"
            return basis | self._affordable_size(basis, None, self.left())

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
            basis = _merged(basis, variant)
        basis = _merged(basis, self._affordable_size(basis, small, self.left() * (0.3 if learned else 0.9)))
        return self._layers(learned, basis, small) if learned else basis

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
        found = trial(with_choices(self.config, _merged(options, variant)), frames)
        self._record(title, found, self._basis_gain())
        return found

    def _problems(self, options: Options) -> list[tuple[int, int]]:
        """The weights and the labels of each irrep that gets the complete basis, if it has these options."""
        model = choose_model(with_choices(self.linear, options), self.data)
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

    def _basis_seconds(self, problems: Sequence[tuple[int, int]], small: Trial | None, limit: float = np.inf) -> float:
        """The rows cost as in the trial, by their number and length, and the linear algebra by its operations."""
        sizes = [(min(size, limit), rows) for size, rows in problems]
        operations = sum(2 * size * min(size, rows) * (rows + 4 * min(size, rows)) for size, rows in sizes)
        share = max(1.0, self.data.sizes().sum() / TRIAL_ATOMS) * (1 - len(self.layers_alone) / len(self.sources))
        rows_seconds = small.seconds * share * (max(size for size, _ in sizes) / TRIAL_SIZE) ** 0.8 if small else 0
        return operations / FLOPS + rows_seconds

    def _affordable_size(self, options: Options, small: Trial | None, seconds: float) -> Options:
        problems = self._problems(options)
        size = largest = max(size for size, _ in problems)
        while size > TRIAL_SIZE / 2 and self._basis_seconds(problems, small, size) > seconds:
            size = round(0.9 * size)
        return {"basis": {"size": size}} if size < largest else {}

    def _best_variant(
        self, small: Trial, frames: dict[str, list[Frame]], names: Sequence[str]
    ) -> tuple[Options, Trial]:
        """One change after another, each kept if it clearly helps. Also returns the trial with those changes."""
        model, cutoff = self.config.model, small.config.model.cutoff or 0.0
        variants: list[Options] = [{"model": {"l_weight": 2.0}}] if model.l_weight == 1 else []
        if model.cutoff is None:
            variants += [{"model": {"cutoff": round(cutoff + change, 1)}} for change in (1, -0.8)]
            if self.config.prefer != "speed" and not self.blended and self._are_of_whole_cells(names):
                reach = round(LONG_RANGE * cutoff, 1)
                variants.append({"model": {"cutoff": reach, "r0": round(0.55 * reach, 1)}, "basis": {"order": 2}})
        if max(small.relative[name] for name in names) < NEARLY_EXACT:
            return {}, small
        best, chosen = small, Options()
        for variant in variants[: int(VARIANTS_SHARE * self.budget / small.seconds)]:
            found = self._basis_trial(_merged(chosen, variant), frames)
            if _ratio(found.errors, best.errors, names) < CLEARLY_BETTER:
                best, chosen = found, _merged(chosen, variant)
        return chosen, best

    def _are_of_whole_cells(self, names: Sequence[str]) -> bool:
        """Such tensors respond to the fields of distant atoms, and without derivatives a long range costs little."""
        is_periodic = any(frame.atoms.pbc.all() for frame in self.frames["train"])
        return is_periodic and all(p.rank and not (p.per_atom or p.derivative) for p in self.targets if p.name in names)

    def _open_to_layers(self) -> list[str]:
        is_bounded = not self.linear.model.input_configs() and ground_states(self.data, BOND_RANGE)
        return [source for source in self.sources if source != "energy" or not is_bounded]

    def _better_with_layers(self, candidates: Sequence[str], small: Trial, frames: dict[str, list[Frame]]) -> list[str]:
        options = self._layers(self.sources, {})
        whole = options["descent"]["max_epochs"]
        epochs = min(max(2, round(PROBE_SHARE * self.budget / self.epoch_seconds)), whole)
        options["descent"] |= {"max_epochs": epochs}
        self.console.say(f"Trying layers for {epochs} epochs")
        config = with_choices(self.config, options)
        probe = trial(replace(config, descent=replace(config.descent, max_epochs=epochs)), frames)
        gain = (max(whole - epochs, epochs) / epochs) ** -BY_TIME
        model = options["model"]
        self._record(f"{model['layers']} layers of {model['channels']} channels, {epochs} epochs", probe, gain)

        learned = []
        for source in candidates:
            names = [target.name for target in self.targets if target.source == source]
            ratio = _ratio(probe.errors, small.errors, names)
            # With few labels, a longer run or a larger basis would only fit those more closely.
            has_many = sum(self.data.count_labels(name) for name in names) >= FEW_LABELS
            if ratio * (gain / self._basis_gain() if has_many else 1) < CLEARLY_BETTER:
                learned.append(source)
                if ratio > SIMILAR and any(target.per_atom for target in self.targets if target.name in names):
                    self.blended.append(source)
        self.layers_alone = [name for name in learned if name not in self.blended]
        kinds = {
            "layers": self.layers_alone,
            "the complete basis": [name for name in self.sources if name not in learned],
            "a blend of both": self.blended,
        }
        self.reason = "; ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items() if names)
        return learned

    def _layers(self, sources: Collection[str], basis: Options, small: Trial | None = None) -> Options:
        """For these heads, in the time that is left. The others get the complete basis with the options `basis`."""
        targets = [target for target in self.targets if target.source in sources]
        cutoff, r0 = networks.ranges(self.data)
        batch, seconds = networks.batch_size(self.data), self.left()
        options: Options = {
            "model": {"cutoff": cutoff, "layer_r0": r0, "layer_bound": "channel"},
            "descent": {"batch_size": batch, "valid_fraction": networks.valid_fraction(self.data)},
            "direct": {"bound_crystals": bool(basis)},
            "properties": {name: {"weight": x} for name, x in networks.loss_weights(targets).items()},
        }
        if basis:
            seconds -= self._basis_seconds(self._problems(basis), small)
            options["model"] |= self._beside_layers(sources, basis, cutoff)
            options["descent"] |= {"blend": bool(self.blended)}

        steps = ceil(len(self.data) / with_choices(self.config, options).descent.batch_size)
        sizes = networks.sizes_for(targets)
        index, tried = len(sizes) // 2, {}
        while index not in tried:
            tried[index] = self._epoch_seconds(options | {"model": options["model"] | sizes[index]}, steps)
            epochs = (seconds - RUN_EXTRAS[1]) / tried[index]
            if epochs < networks.FEWEST_EPOCHS:
                index = max(index - 1, 0)
            elif epochs > networks.AMPLE_EPOCHS and index + 1 not in tried:
                index = min(index + 1, len(sizes) - 1)
        self.epoch_seconds = tried[index]
        epochs = int(np.clip((seconds - RUN_EXTRAS[1]) / tried[index] - RUN_EXTRAS[0], 2, networks.MOST_EPOCHS))
        options["model"] |= sizes[index]
        options["descent"] |= {"max_epochs": epochs, "weight_decay": networks.weight_decay(targets, epochs * steps)}
        return options

    def _beside_layers(self, sources: Collection[str], basis: Options, layer_cutoff: float) -> Options:
        model = choose_model(with_choices(self.linear, basis), self.data)
        kept = [source for source in self.sources if source not in sources]
        return {
            "cutoff": model.cutoff,
            "layer_cutoff": min(layer_cutoff, model.cutoff or layer_cutoff),
            "l_weight": model.l_weight,
            "property_degrees": {name: model.degrees(name) for name in [*kept, *self.blended]},
            "linear_properties": kept or None,
        }

    def _epoch_seconds(self, options: Options, steps: int) -> float:
        return EPOCH_EXTRAS[0] * steps * step_time(with_choices(self.config, options), self.frames) + EPOCH_EXTRAS[1]


def _merged(options: Options, changes: Options) -> Options:
    return options | {group: options.get(group, {}) | own for group, own in changes.items()}


def _ratio(errors: Mapping[str, float], others: Mapping[str, float], names: Sequence[str]) -> Any:
    """The geometric mean over some targets."""
    return np.exp(np.mean([np.log((errors[name] + 1e-12) / (others[name] + 1e-12)) for name in names]))
