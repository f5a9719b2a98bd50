"""The options of a config as flags. How many words a flag takes, and what they mean, follows from its type.

`--model.cutoff 5` and `--model.cutoff=5` are the same, a list is several words, and a bare switch is true. argparse
cannot read these flags, since they may contain the user's own names, as `--properties.dipole.unit` does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchace.options.option import Option, Role
from torchace.options.values import options_by_name
from torchace.options.yaml_text import yaml_value

from ..config import TrainConfig

ALL_OPTIONS = Option.of(TrainConfig)

CONFIG_SUFFIXES = (".yaml", ".yml")


def command_line_options(arguments: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """The positional arguments, and the options as a nested dict."""
    positional: list[str] = []
    flags: list[Flag] = []
    for argument in arguments:
        if argument.startswith("--"):
            name, equals, word = argument.removeprefix("--").partition("=")
            flags.append(Flag(option_named(name), [word] if equals else []))
        elif flags and flags[-1].takes(argument):
            flags[-1].words.append(argument)
        else:
            positional.append(argument)

    options: dict[str, Any] = {}
    for flag in flags:
        _store(flag, options)
    return positional, options


@dataclass
class Flag:
    """An option on the command line, with the words that follow it."""

    option: Option
    words: list[str]

    def takes(self, word: str) -> bool:
        """Whether the next word belongs to this flag, or is the config file."""
        if self.option.is_switch:
            return not self.words and word.lower() in ("true", "false")
        if not self.words:
            return True
        takes_several = self.option.is_list or (self.option.is_by_name and not self.words[0].startswith("{"))
        return takes_several and not word.endswith(CONFIG_SUFFIXES)

    def value(self) -> Any:
        if self.words:
            values = [value for word in self.words for value in self._values_in(word)]
            return values[0] if len(values) == 1 else values
        if self.option.is_switch:
            return True
        if self.option.is_group and len(self.option.path) > 1:  # Like --model.inputs.charges, with its defaults.
            return {}
        raise ValueError(f"--{self.option.name} needs a value")

    def _values_in(self, word: str) -> list[Any]:
        if not word and self.option.is_list and self.option.optional:
            return [None]
        is_quoted_item = self.option.is_list and self.option.role is None and word.startswith(("'", '"'))
        if self.option.is_text and not word.startswith("[") and not is_quoted_item:
            return word.split(",") if self.option.role is Role.NAMES else [word]
        value = yaml_value(word)
        return value if self.option.is_list and isinstance(value, list) else [value]


def option_named(name: str) -> Option:
    """Return the option of a flag. A dash is an underscore, except in the user's own keys, as in --model.r0.H-O."""
    option = ALL_OPTIONS
    keys = ["terms"] if name == "term" else name.split(".")
    ends_in_target = keys[:-1] == ["properties"]  # Like --properties.born-effective-charges '{unit: e}'.
    for key in keys:
        if option.is_group or ends_in_target:
            key = key.replace("-", "_")
        option = option.part(key)
    return option


def _store(flag: Flag, options: dict[str, Any]) -> None:
    *parents, key = flag.option.path
    group = _group_at(parents, options)
    earlier = group.get(key)
    value = flag.value()
    if isinstance(earlier, dict) and earlier:
        raise ValueError(f"--{flag.option.name} must come before the options for its parts")
    if key in group and flag.option.role in (Role.FILES, Role.NAMES, Role.TERMS):
        value = _as_list(earlier) + _as_list(value)
    group[key] = value


def _group_at(path: Sequence[str], options: dict[str, Any]) -> dict[str, Any]:
    """The dict at this path within `options`, which is added if it is missing."""
    option = ALL_OPTIONS
    group = options
    for key in path:
        option = option.part(key)
        if option.is_by_name and isinstance(group.get(key), str | list):
            group[key] = options_by_name(option, group[key])
        group = group.setdefault(key, {})
        if not isinstance(group, dict):
            raise ValueError(f"--{option.name} is given both as a whole and in parts")
    return group


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
