"""A record of which options of a config were stated, so that one that is stated at its default counts as set."""

import inspect
from dataclasses import KW_ONLY, MISSING, InitVar, dataclass, fields
from typing import Any, Self

_RECORD: Any = property(lambda config: config._record)


@dataclass(frozen=True)
class RecordsStated:
    """The base of the dataclasses of options. Each remembers the arguments that it was built with.

    The record is no field: it plays no part in comparisons, in `vars` or in files. `dataclasses.replace` keeps it,
    and adds the options that it is given. A subclass's `__post_init__` is passed `_stated`, and can ignore it.
    """

    __slots__ = ("_record",)

    # `replace` passes every option to the new instance, and this one directly after the changes of its caller.
    _: KW_ONLY
    _stated: InitVar[Any] = _RECORD

    def __init_subclass__(cls) -> None:
        """Complete the "Args:" that end a subclass's docstring with those of the options that it inherits."""
        for base in cls.__bases__:
            inherited = inspect.cleandoc(base.__doc__ or "").partition("Args:")[2]
            if inherited and cls.__doc__:
                cls.__doc__ = inspect.cleandoc(cls.__doc__) + inherited

    def __new__(cls, *values: Any, **options: Any) -> Self:
        positional = [option.name for option in fields(cls) if not option.kw_only]
        given = [*positional[: len(values)], *options]
        if "_stated" in options:
            given = [*given[: given.index("_stated")], *options["_stated"]]
        config = super().__new__(cls)
        object.__setattr__(config, "_record", frozenset(given))
        return config

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, None]]:
        """Return the arguments from which `__new__` makes the record of a copy."""
        return (), dict.fromkeys(_record_of(self))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def stated(config: RecordsStated) -> set[str]:
    """Return the names of the options that were set, to whatever value. One that was given as None is unset."""
    given = _record_of(config) | changed(config)
    return {name for name in given if getattr(config, name) is not None}


def changed(config: RecordsStated) -> set[str]:
    """Return the names of the options that differ from their defaults."""
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(config)}
    return {name for name, default in defaults.items() if not _are_equal(getattr(config, name), default)}


def _record_of(config: Any) -> set[str]:
    return set(config._record)


def _are_equal(value: Any, default: Any) -> bool:
    """Compare a value with its default. An option may have been given as a NumPy array, which no default is."""
    return not getattr(value, "ndim", 0) and bool(value == default)
