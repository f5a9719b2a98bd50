"""Importing a package's names on first use, so that a program waits only for what it needs."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`, given the names in each of its submodules, separated by spaces.

    A submodule with no names is itself a name.
    """
    homes = {}
    for module, names in modules.items():
        for name in names.split() or [module]:
            homes[name] = module

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name]}")
        return module if name == homes[name] else getattr(module, name)

    return get
