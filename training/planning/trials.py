"""Short fits on part of the training frames, with their errors on the rest and their costs."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchace import ACE
from torchace.io.frames import Frame
from torchace.runtime.predictor import Predictor

from ..config import TrainConfig
from ..data.dataset import Dataset
from ..fit.budget import work_time
from ..fit.fit import Fit
from ..objective.errors import compare
from .baseline import Baseline
from .setup import set_up

TIMED_PREDICTIONS = 5


class Trial(NamedTuple):
    """The outcome of a short fit."""

    config: TrainConfig  # with every choice made
    errors: dict[str, float]  # by target: the mean absolute error on the held-out frames
    relative: dict[str, float]  # those over the labels' spread
    seconds: float  # of processor time
    prediction: float  # seconds for each atom, through the calculator


def trial(config: TrainConfig, frames: dict[str, list[Frame]], baseline: Baseline) -> Trial:
    """Fit what the baseline leaves of the frames under "train". Return the errors on "valid", and the costs."""
    start = work_time()
    config, model, sets = set_up(replace(config, out=None, logger=()), frames, baseline=baseline)
    Fit(model, sets["train"], sets["valid"], config, is_trial=True).run()
    metrics = {name: compared.metrics() for name, compared in compare(model, sets["valid"]).items()}
    errors = {name: found["mae"] for name, found in metrics.items()}
    relative = {name: found["mae"] / found["spread"] if found["spread"] else 0.0 for name, found in metrics.items()}
    return Trial(config, errors, relative, work_time() - start, prediction_time(model, sets["valid"]))


def prediction_time(model: ACE, data: Dataset) -> float:
    """Return the seconds for each atom that predicting the targets takes, on a frame of the median size."""
    atoms = data[int(np.argsort(data.sizes())[len(data) // 2])].frame.atoms
    predict, names = Predictor(model, None, skin=0.1), [target.property.name for target in data.targets]
    times = []
    for _ in range(TIMED_PREDICTIONS):
        start = time.perf_counter()
        predict(atoms, names)
        times.append(time.perf_counter() - start)
    return min(times) / len(atoms)
