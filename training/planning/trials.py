"""Short fits on part of the training frames, with their errors on the rest and their costs."""

import time
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchace import ACE
from torchace.io.frames import Frame
from torchace.kernels.threads import kernels_alone
from torchace.model.design import learned_range
from torchace.runtime.predictor import Predictor

from ..config import TrainConfig
from ..data.dataset import Dataset
from ..fit.budget import work_time
from ..fit.stages import Fit
from ..objective.errors import compare
from ..solvers.descent.layers import LayerDescent, learned_part
from ..solvers.processes import World
from .setup import set_up
from .task import define_task

TIMED_STEPS, FIRST_STEPS = 12, 2
"""The most steps that are timed, and how many of them do not count, since they load the kernels."""

TIMED_ATOMS, TIMED_SECONDS = 1500, 1.0
TIMED_PREDICTIONS = 5


class Trial(NamedTuple):
    config: TrainConfig  # with every choice made
    errors: dict[str, float]  # by target: the mean absolute error on the held-out frames
    relative: dict[str, float]  # those over the labels' spread
    seconds: float  # of processor time
    prediction: float  # seconds for each atom, through the calculator


def trial(config: TrainConfig, frames: dict[str, list[Frame]]) -> Trial:
    """`frames` has a train and a valid set."""
    start = work_time()
    config, model, sets = set_up(replace(config, out=None, logger=()), frames)
    Fit(model, sets["train"], sets["valid"], config, is_trial=True).run()
    metrics = {name: compared.metrics() for name, compared in compare(model, sets["valid"]).items()}
    errors = {name: found["mae"] for name, found in metrics.items()}
    relative = {name: found["mae"] / found["spread"] if found["spread"] else 0.0 for name, found in metrics.items()}
    return Trial(config, errors, relative, work_time() - start, prediction_time(model, sets["valid"]))


def prediction_time(model: ACE, data: Dataset) -> float:
    """Of the targets, in seconds for each atom."""
    atoms = data[int(np.argsort(data.sizes())[len(data) // 2])].frame.atoms
    predict, names = Predictor(model, None, skin=0.1), [target.property.name for target in data.targets]
    times = []
    for _ in range(TIMED_PREDICTIONS):
        start = time.perf_counter()
        predict(atoms, names)
        times.append(time.perf_counter() - start)
    return min(times) / len(atoms)


def step_time(config: TrainConfig, frames: dict[str, list[Frame]], initial: ACE | None = None) -> float:
    """Return the processor time of one step of the layers' descent, from a few on a sample of the frames."""
    config, model, data = _set_up_on_a_sample(replace(config, out=None, logger=()), frames["train"], initial)
    data, size = learned_part(model, data), config.descent.batch_size
    if not data.targets:
        return 0.0
    solver = LayerDescent(model, config.properties, config.descent, World(), data, initial is None, "soap")
    solver.configure_optimizers()
    random, times, began = np.random.default_rng(0), [], work_time()
    with kernels_alone(), torch.enable_grad():
        for index in range(TIMED_STEPS):
            chosen = random.choice(len(data), min(size, len(data)), replace=False).tolist()
            batch = data.batch(chosen, learned_range(model))
            start = work_time()
            solver.training_step(batch, index)
            times.append((work_time() - start) / len(batch.graph.numbers))
            if index > FIRST_STEPS and work_time() - began > TIMED_SECONDS:
                break
    atoms = np.mean([len(frame.atoms) for frame in frames["train"]])
    return float(np.median(times[FIRST_STEPS:]) * size * atoms)


def _set_up_on_a_sample(
    config: TrainConfig, frames: list[Frame], initial: ACE | None
) -> tuple[TrainConfig, ACE, Dataset]:
    """Return the config, the model and the training set for timing. Setting up all frames can take longer than that."""
    task, _ = define_task(config, frames, initial)
    order = np.random.default_rng(0).permutation(len(frames))
    count = np.searchsorted(np.cumsum([len(frames[k].atoms) for k in order]), TIMED_ATOMS) + 1
    sample = [frames[k] for k in order[: max(count, task.descent.batch_size)]]
    try:
        config, model, sets = set_up(task, {"train": sample, "valid": sample[:1]}, deepcopy(initial))
    except ValueError:  # The sample lacks an element, a label or an input that the config names.
        config, model, sets = set_up(config, {"train": frames, "valid": frames}, deepcopy(initial))
    return config, model, sets["train"]
