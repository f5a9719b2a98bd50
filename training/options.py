"""What the dataclasses of a config say about each option. Files, flags and the help all follow from it."""

import inspect
import re
from dataclasses import MISSING, dataclass, fields, is_dataclass
from difflib import get_close_matches
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from .config import Role, TrainConfig


@dataclass(frozen=True)
class Option:
    """One place in a config: a single value, a list, a dict, or a group of options such as `model`.

    Attributes:
        path: Where it is, such as ("model", "cutoff").
        types: The alternatives of its annotation, other than None. Only `model.r0` has several.
        optional: Whether it may be None.
        role: What its text stands for, if its annotation says so.
        help: Its entry in the docstring of its dataclass.
    """

    path: tuple[str, ...]
    types: tuple[Any, ...]
    optional: bool = False
    role: Role | None = None
    default: Any = None
    help: str = ""

    @classmethod
    def of(cls, path: tuple[str, ...], annotation: Any, default: Any = None, help: str = "") -> "Option":
        role = None
        if get_origin(annotation) is Annotated:
            annotation, role = get_args(annotation)
        alternatives = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
        types = tuple(kind for kind in alternatives if kind is not NoneType)
        return cls(path, types, NoneType in alternatives, role, default, help)

    @property
    def name(self) -> str:
        return ".".join(self.path)

    @property
    def type(self) -> Any:
        return self.types[0]

    @property
    def is_group(self) -> bool:
        return is_dataclass(self.type)

    @property
    def is_switch(self) -> bool:
        return self.type is bool

    @property
    def is_list(self) -> bool:
        return get_origin(self.type) is tuple

    @property
    def is_text(self) -> bool:
        """Whether it is a string or a list of them."""
        return self.type in (str, tuple[str, ...])

    @property
    def is_by_name(self) -> bool:
        """Whether it holds a group of options for each of the user's names, as `properties` does."""
        return is_dataclass(self.entry_type)

    @property
    def entry_type(self) -> Any:
        """The type of its values if it can be a dict, and otherwise None."""
        return next((get_args(kind)[1] for kind in self.types if get_origin(kind) is dict), None)

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.type) if get_origin(self.type) is Literal else ()

    def item(self) -> "Option":
        """One item of a list."""
        return Option.of(self.path, get_args(self.type)[0])

    def members(self) -> dict[str, "Option"]:
        """The options of a group."""
        return _members(self.path, self.type)

    def part(self, key: str) -> "Option":
        """One option of a group, or one entry of a dict."""
        if self.entry_type is not None:
            return Option.of((*self.path, key), self.entry_type)
        if self.is_group and key in self.members():
            return self.members()[key]
        raise ValueError(f"unknown option '{'.'.join((*self.path, key))}'; {self._hint(key)}")

    def _hint(self, key: str) -> str:
        if not self.is_group:
            return f"'{self.name}' has no parts"
        members = self.members()
        for member in members.values():
            if member.is_group and key in member.members():
                return f"did you mean '{member.name}.{key}'?"
        if close := get_close_matches(key, members, n=1):
            return f"did you mean '{members[close[0]].name}'?"
        return f"the options are {', '.join(members)}"


ALL_OPTIONS = Option.of((), TrainConfig)


@cache
def _members(path: tuple[str, ...], group: Any) -> dict[str, Option]:
    annotations = get_type_hints(group, include_extras=True)
    descriptions = _descriptions(group)
    members = {}
    for field in fields(group):
        default = None if field.default is MISSING else field.default
        description = descriptions.get(field.name, "")
        members[field.name] = Option.of((*path, field.name), annotations[field.name], default, description)
    return members


def _descriptions(group: type) -> dict[str, str]:
    """The entries under "Args:" in a docstring. Each goes on in the lines that are indented further."""
    entries = (inspect.getdoc(group) or "").partition("Args:")[2]
    found = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", entries, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}
