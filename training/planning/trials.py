"""Short fits on part of the training frames, with their errors on the rest and their costs."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchace import ACE
from torchace.kernels.threads import kernels_alone
from torchace.model.design import learned_range
from torchace.model.predictor import Predictor

from ..config import TrainConfig
from ..data.dataset import Dataset
from ..data.frames import Frame
from ..evaluation import compare
from ..fit.processes import World
from ..fit.stages import Fit
from ..solvers.descent.layers import LayerDescent, learned_part
from .setup import set_up

TIMED_STEPS = 12
TIMED_PREDICTIONS = 5


class Trial(NamedTuple):
    config: TrainConfig  # with every choice made
    errors: dict[str, float]  # by target: the mean absolute error on the held-out frames
    relative: dict[str, float]  # those over the labels' spread
    seconds: float  # of processor time
    prediction: float  # seconds for each atom, through the calculator


def trial(config: TrainConfig, frames: dict[str, list[Frame]]) -> Trial:
    """`frames` has a train and a valid set."""
    start = time.process_time()
    config, model, sets = set_up(replace(config, out=None, logger=()), frames)
    Fit(model, sets["train"], sets["valid"], config, is_trial=True).run()
    metrics = {name: compared.metrics() for name, compared in compare(model, sets["valid"]).items()}
    errors = {name: found["mae"] for name, found in metrics.items()}
    relative = {name: found["mae"] / found["spread"] if found["spread"] else 0.0 for name, found in metrics.items()}
    return Trial(config, errors, relative, time.process_time() - start, prediction_time(model, sets["valid"]))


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


def step_time(config: TrainConfig, frames: dict[str, list[Frame]]) -> float:
    """The processor time of one step of the layers' descent, from a few on a sample of the frames."""
    config, model, sets = set_up(replace(config, out=None, logger=()), frames)
    data, size = learned_part(model, sets["train"]), config.descent.batch_size
    solver = LayerDescent(model, config.properties, config.descent, World(), data, True, "soap")
    solver.configure_optimizers()
    random, times = np.random.default_rng(0), []
    with kernels_alone(), torch.enable_grad():
        for index in range(TIMED_STEPS):
            chosen = random.choice(len(data), min(size, len(data)), replace=False).tolist()
            batch = data.batch(chosen, learned_range(model))
            start = time.process_time()
            solver.training_step(batch, index)
            times.append((time.process_time() - start) / len(batch.graph.numbers))
    return float(np.median(times[2:]) * size * data.sizes().mean())  # The first ones load the kernels.
