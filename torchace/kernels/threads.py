"""Running a kernel on several threads.

Kernels release the GIL, so Python's own threads will do. Unlike those of OpenMP, they can be started anew after a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "torchace")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)


def in_parallel(work: Callable[[int], Result], shares: int) -> list[Result]:
    """[work(0), work(1), ...]. The shares are fixed, so sums over them are the same from run to run."""
    others = [_workers(shares - 1).submit(work, share) for share in range(1, shares)]
    return [work(0), *(future.result() for future in others)]
