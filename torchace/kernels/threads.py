"""Running a kernel on several threads.

Kernels release the GIL, so Python's own threads will do. No thread survives a fork, so a child process starts its own.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import accumulate
from typing import TypeVar

import torch

from ..private_api.torch_internals import extension_path

Result = TypeVar("Result")

OMP_PAUSE_SOFT = 1
"""OpenMP's `omp_pause_soft`, which keeps settings such as the number of threads."""

_reserved = ContextVar("threads", default=0)


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "torchace")


def _release_openmp_threads() -> None:
    """End the idle threads of torch, which it starts again when it needs them.

    GNU's OpenMP does not notice a fork, and in the child it would wait for the parent's threads for ever.
    """
    try:
        pause = ctypes.CDLL(extension_path()).omp_pause_resource_all
    except (OSError, AttributeError):
        return
    pause(OMP_PAUSE_SOFT)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_release_openmp_threads, after_in_child=_workers.cache_clear)


def kernel_threads() -> int:
    """Return how many threads a kernel may use: torch's number, or the one it had before `kernels_alone`."""
    return _reserved.get() or torch.get_num_threads()


@contextmanager
def kernels_alone() -> Iterator[None]:
    """Keep torch to one thread, and leave its others to the kernels. Small tensors gain nothing from them."""
    token = _reserved.set(threads := torch.get_num_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _reserved.reset(token)


def shares_for(threads: int, most: int) -> list[float]:
    """Return where the shares of some work end, as fractions of it. `most` is how many threads the work is worth.

    With few threads, each gets several shares of shrinking size, so that all finish together.
    """
    rounds = max(1, min(most // 4, 10) // threads) if threads > 1 else 1
    sizes = [2.0 ** -min(turn + 1, rounds - 1) / threads for turn in range(rounds) for _ in range(threads)]
    return [*accumulate(sizes[:-1]), 1.0]


def in_parallel(work: Callable[[int], Result], shares: int, threads: int) -> list[Result]:
    """Return [work(0), work(1), ...], computed on several threads.

    Which thread takes a share has no effect, so results are the same from run to run.
    """
    waiting, results = iter(range(shares)), {}

    def take() -> None:
        for share in waiting:
            results[share] = work(share)

    others = [_workers(threads - 1).submit(take) for _ in range(1, threads)]
    take()
    for other in others:
        other.result()
    return [results[share] for share in range(shares)]
