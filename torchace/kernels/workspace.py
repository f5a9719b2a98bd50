"""Scratch memory for kernels, which allocate none themselves."""

from functools import lru_cache
from threading import get_ident
from typing import Any

import numpy as np

from .duals import Dual, value
from .lanes import buffer


class Workspace:
    """Scratch arrays (rows, lanes), not initialised, which belong to the caller until its `with` block ends.

        with Workspace(x, 3, 16) as (vectors, Y):
            a_kernel(out, x, vectors, Y)

    No two blocks that are open at the same time share memory. Once a block has ended, the thread's next request for
    the same sizes gets its arrays again, which are then still in the processor's cache.

    Args:
        like: An array whose dtype the scratch arrays take. If it is a `Dual`, each of them is a `Dual` too.
        rows: The number of rows of each array.
    """

    __slots__ = ("_arrays", "_idle")

    def __init__(self, like: Any, *rows: int) -> None:
        dtype, is_dual = value(like).dtype, isinstance(like, Dual)
        self._idle = _idle_arrays(get_ident(), dtype, is_dual, rows)
        self._arrays = self._idle.pop() if self._idle else _allocate(dtype, is_dual, rows)

    def __enter__(self) -> tuple[Any, ...]:
        return self._arrays

    def __exit__(self, *_: object) -> None:
        self._idle.append(self._arrays)
        del self._arrays  # Entering again would use memory that another request may hold by then.


@lru_cache(32)
def _idle_arrays(thread: int, dtype: np.dtype, is_dual: bool, rows: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Return the list in which the arrays of such requests wait for their next use. It starts empty."""
    return []


def _allocate(dtype: np.dtype, is_dual: bool, rows: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(Dual(buffer(n, dtype), buffer(n, dtype)) if is_dual else buffer(n, dtype) for n in rows)
