"""Timing two pieces of work in turns, so that a busy machine slows both alike."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch

Work = Callable[[], object]

HEADER = "| Work | Beside | Ours | Theirs | Times faster | Quartiles |\n|---|---|---|---|---|---|"


class Comparison(NamedTuple):
    """The times of one piece of work by us and by a peer, which print as a row of the table under HEADER."""

    work: str
    peer: str
    seconds: np.ndarray  # (rounds, 2): ours and theirs
    atoms: int = 0  # evaluated in one round, or zero to show plain seconds

    def __str__(self) -> str:
        low, ratio, high = np.percentile(self.seconds[:, 1] / self.seconds[:, 0], [25, 50, 75])
        medians = np.median(self.seconds, axis=0)
        times = [f"{t / self.atoms * 1e6:,.0f} µs/atom" if self.atoms else f"{t:.3g} s" for t in medians]
        return f"| {self.work} | {self.peer} | {' | '.join(times)} | {ratio:.3g} | {low:.3g} to {high:.3g} |"


def seconds(work: Work) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def interleaved(ours: Work, theirs: Work, rounds: int, warm_up: int = 1) -> np.ndarray:
    """(rounds, 2): the seconds of ours and of theirs, without the rounds that warm up."""
    return np.array([(seconds(ours), seconds(theirs)) for _ in range(warm_up + rounds)])[warm_up:]


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
