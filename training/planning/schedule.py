"""Choosing what a config leaves open such that its fit keeps to `minutes`: by the search, or for a named model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchace import ACE
from torchace.io.console import Console
from torchace.io.frames import Frame
from torchace.model.config import LAYER_LIMITS
from torchace.model.long_range import kind_of
from torchace.options.stated import stated

from ..config import TrainConfig
from ..data.dataset import Dataset
from ..fit.budget import Budget
from ..solvers.descent.layers import without_layers
from ..solvers.processes import World
from . import costs
from .charge_costs import effort_within
from .choices import choose_model
from .memory import bases
from .networks import Options
from .open_options import merged, names_a_model
from .search import COLUMNS, Search
from .task import datasets, define_task
from .trials import step_time

DESCENT_PASSES = 12
"""A descent of the complete basis gets a size that leaves it time for this many passes like the direct solver's."""


def plan(
    config: TrainConfig, frames: dict[str, list[Frame]], initial: ACE | None, console: Console, budget: Budget
) -> dict[str, Any] | None:
    """Return the `choices` of options, with what was `compared` and the `reason`, or None if nothing is to be chosen.

    Several processes would each time a fit differently, and a GPU's time is no processor time, so those time nothing.
    """
    can_time = World.of(config).size == 1 and config.accelerator == "cpu"
    if can_time and not names_a_model(config):
        search = Search(config, frames, console, budget)
        choices = search.choices()
        if search.rows:
            console.table(COLUMNS, search.rows)
        console.facts({"chosen": search.reason})
        return {"choices": choices, "compared": search.rows, "reason": search.reason}

    choices = {}
    if config.prefer == "speed" and _leaves_the_kind_open(config):
        choices = {"model": {"preset": "linear"}}
        config = replace(config, model=replace(config.model, preset="linear"))
    elif config.prefer == "speed":
        console.facts({"note": "prefer has no effect here, since the config names the kind of model"})
    if config.minutes is None:
        return {"choices": choices, "compared": [], "reason": "the complete basis, for speed"} if choices else None
    if not can_time:
        console.facts({"note": "with several processes or a GPU, minutes can only stop a descent"})
        return {"choices": choices, "compared": [], "reason": "nothing was timed"}

    lowered = _lowered_options(config, frames, initial, budget)
    changes = [f"{group}.{name} {value:g}" for group, own in lowered.items() for name, value in own.items()]
    reason = f"{', '.join(changes) or 'the usual options'}, for {config.minutes:g} minutes"
    console.facts({"chosen": reason})
    return {"choices": merged(choices, lowered), "compared": [], "reason": reason}


def _leaves_the_kind_open(config: TrainConfig) -> bool:
    of_layers = stated(config.model) & {*LAYER_LIMITS, "preset", "layer_cutoff", "layer_r0"}
    return not of_layers and config.solver != "soap" and config.initial is None


def _lowered_options(
    config: TrainConfig, frames: dict[str, list[Frame]], initial: ACE | None, budget: Budget
) -> Options:
    """Return the unstated options that a named model needs lower than usual, and warn if even so it takes too long."""
    task, targets = define_task(config, frames["train"], initial)
    data = datasets({"train": frames["train"]}, targets, replace(task, solver="direct"))["train"]
    data.require_elements(task.model.elements or data.elements())
    chosen = task if initial else replace(task, model=choose_model(task, data))
    options: Options = {}
    spent = 0.0
    if kind_of(chosen.model):
        effort, spent = effort_within(chosen.model, config.descent, data, budget)
        options = {"descent": {"charge_effort": effort}} if effort < config.descent.charge_effort else {}

    problems = [(size, rows) for size, _, rows in bases(chosen, data, initial)]
    has_layers = bool(chosen.model.channels)
    if max(size for size, _ in problems) > len(chosen.model.elements or ()):  # More than the constants.
        seconds = budget.left() - budget.extras - spent
        seconds_of = _basis_seconds(chosen, data, problems, initial, seconds)
        is_open = not (initial or config.basis.size or config.model.max_degree or config.model.property_degrees)
        if is_open and not has_layers and (size := costs.largest_size(problems, seconds_of, seconds)):
            options, problems = merged(options, {"basis": {"size": size}}), list(costs.limited(problems, size))
        spent += seconds_of(problems)
    if not has_layers:
        budget.expect(spent, "allow more time, or fit a smaller basis or fewer frames")
        return options

    cost = costs.LayerCost(task, data, frames, step_time(config, frames, initial), budget)
    if (rows := cost.rows_per_weight()) < config.direct.rows_per_weight:
        options = merged(options, {"direct": {"rows_per_weight": rows}})
    epochs = 0 if task.solver == "direct" else config.descent.max_epochs
    affordable = max(1, int(cost.epochs_within(budget.left() - spent) - cost.extra_epochs))
    if affordable < epochs and "max_epochs" not in stated(config.descent):
        options, epochs = merged(options, {"descent": {"max_epochs": affordable}}), affordable
    remedy = "allow more time, or fit smaller layers or fewer frames"
    if affordable < epochs:
        remedy = f"it will stop after about {affordable} of its {epochs} epochs; allow more time, or fewer epochs"
    budget.expect(spent + cost.seconds(epochs), remedy)
    return options


def _basis_seconds(
    config: TrainConfig, data: Dataset, problems: costs.Problems, initial: ACE | None, seconds: float
) -> Callable[[costs.Problems], float]:
    """Return a function that gives the time of the complete basis's fit, by this config's solver, for any sizes."""
    if initial is None:
        cost = costs.basis_cost(config.model, data, problems, seconds)
    else:
        cost = costs.model_cost(without_layers(initial), data)
    atoms, is_direct = int(data.sizes().sum()), config.solver == "direct" or bool(config.model.channels)
    starts_direct = is_direct or (config.model.embedding != "linear" and initial is None)

    def seconds_of(sizes: costs.Problems) -> float:
        solves = (1 + config.direct.robust_passes) * starts_direct * (2 if config.model.channels else 1)
        passes = solves + (0 if is_direct else DESCENT_PASSES)
        return cost.without_algebra(sizes, atoms * passes) + solves * costs.algebra_seconds(sizes)

    return seconds_of
