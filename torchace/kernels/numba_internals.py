"""The private interfaces of Numba that we use. No other file imports from `numba.core`."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import cgutils, event
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.types import Function
from numba.core.typing.templates import AbstractTemplate, infer_global, signature

WITH_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": True}
WITHOUT_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}
"""Options of `njit`. A function that counts no references is faster, but can neither allocate nor return an array."""

ONLY_FOR_COMPILED_CALLERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""Options of `njit` that save compiling the wrappers through which Python and C would call a function."""

MACHINE_WORD = cgutils.intp_t
"""LLVM's type of an index."""


def has_avx512() -> bool:
    """Return whether this processor has the 32 vector registers of AVX-512."""
    return "+avx512f" in get_host_cpu_features()


def declare_function(builder: Any, function_type: Any, name: str) -> Any:
    """Return the LLVM function of this name, and declare it in the module that is being built if it is new there."""
    return cgutils.get_or_insert_function(builder.module, function_type, name)


def array_on_stack(context: Any, builder: Any, array_type: Any, storage_type: Any) -> Any:
    """Emit an array whose data are a `storage_type` on the stack of the calling function. Its shape is not set."""
    array = context.make_array(array_type)(context, builder)
    array.data = builder.bitcast(cgutils.alloca_once(builder, storage_type), array.data.type)
    return array._getvalue()


def register_typing(function: Any, kinds: tuple[Any, ...], result: Callable[..., Any]) -> None:
    """Tell Numba that `function` takes arguments whose types are of these `kinds`, and returns `result(*types)`."""

    class Template(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: Any, _: Any) -> Any:
            fits = len(arguments) == len(kinds) and all(map(isinstance, arguments, kinds))
            return signature(result(*arguments), *arguments) if fits else None

    infer_global(function, Function(Template))


def attach_cache(compiled: Any, on_miss: Callable[[bool], None]) -> None:
    """Keep what an `njit` function compiles on disk, unless no folder is writable.

    `on_miss` is called before each compilation, with whether the result will be kept.
    """
    try:
        compiled._cache = _DiskCache(compiled.py_func, on_miss)
    except RuntimeError:
        compiled._cache = _NoCache(on_miss)


class _NoCache(NullCache):
    """This stands in for the cache where no folder is writable."""

    def __init__(self, on_miss: Callable[[bool], None]) -> None:
        self.on_miss = on_miss

    def load_overload(self, signature: Any, context: Any) -> None:
        self.on_miss(False)


class _DiskCache(FunctionCache):
    """Numba's cache, changed so that it loads faster and survives damage to its files."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[bool], None]) -> None:
        super().__init__(function)
        self.on_miss = on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first set up its whole compiler, which takes half a second and is not needed by our kernels.
        with suppress(Exception):  # Whatever is wrong with the cache, compiling anew mends it.
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        self.on_miss(True)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A cache that cannot be written only costs time.
            try:
                super().save_overload(signature, compiled)
            except Exception:  # Numba reads its index first, which a crash may have left empty or cut short.
                self.flush()
                super().save_overload(signature, compiled)


class _CompileClock(event.Listener):
    """A listener that adds up the processor time in which Numba compiles. A kernel's time includes its steps'."""

    def __init__(self) -> None:
        self.depth, self.began, self.seconds = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        if not self.depth:
            self.began = time.process_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.process_time() - self.began


_COMPILE_CLOCK = _CompileClock()
event.register("numba:compile", _COMPILE_CLOCK)


def compiling_seconds() -> float:
    """Return the processor time, in seconds, that Numba has spent on compiling since this module was imported."""
    return _COMPILE_CLOCK.seconds
