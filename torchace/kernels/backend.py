"""Compiling and caching kernels, and choosing between a kernel and its twin."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache, NullCache
from torch import Tensor

Backend = Literal["numba", "torch", "export"]
"""`numba`: the kernels on a CPU, and the twin elsewhere. `torch`: the twin. `export`: the twin, in a traceable form."""

OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
"""Sums may be reordered, but NaN and inf keep their meaning. Kernels allocate nothing, so they count no references."""

_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


@cache
def _announce_compiling(is_cached: bool) -> None:
    """Tell the user, once in a process, why nothing seems to happen."""
    advice = (
        "Later runs take them from a cache" if is_cached else "To keep them, set NUMBA_CACHE_DIR to a writable folder"
    )
    logging.getLogger("torchace").warning("torchace: compiling its kernels, which can take a minute. %s.", advice)


class _NoCache(NullCache):
    """This stands in for the cache where no folder is writable."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce_compiling(is_cached=False)


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first set up its whole compiler, which takes half a second and is not needed by these kernels."""
        with suppress(Exception):  # Whatever is wrong with the cache, compiling anew mends it.
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        _announce_compiling(is_cached=True)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A cache that cannot be written only costs time.
            try:
                super().save_overload(signature, compiled)
            except Exception:  # Numba reads its index first, which a crash may have left empty or cut short.
                self.flush()
                super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled on first use, and cached unless no folder is writable."""
    function.__qualname__ += f"_{_SOURCES:08x}"  # Numba would not notice that a step in another file has changed.
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        compiled._cache = _NoCache()
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def uses_kernels(backend: Backend, x: Tensor) -> bool:
    return backend == "numba" and x.is_cpu and x.dtype in (torch.float32, torch.float64)


def require_indices(name: str, values: Tensor, count: int, length: int) -> None:
    """Kernels do not check bounds, so whatever a caller gives them to index with passes through here."""
    if values.shape != (length,) or values.is_floating_point() or values.dtype == torch.bool:
        raise ValueError(f"{name} has the shape {tuple(values.shape)} and {values.dtype}; expected {length} integers")
    if length:
        lowest, highest = (int(x) for x in values.aminmax())
        if lowest < 0 or highest >= count:
            raise ValueError(f"{name} has the index {lowest if lowest < 0 else highest}; expected 0 to {count - 1}")


def array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def unsigned(tensor: Tensor) -> np.ndarray:
    """int32 indices as uint32, which spares a kernel the test for negative ones."""
    return array(tensor).view(np.uint32)


def indices(values: Any) -> np.ndarray:
    """The one type of index table, so that a kernel is compiled once."""
    return np.ascontiguousarray(values, np.int32)
