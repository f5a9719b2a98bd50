"""From YAML files, keywords and command lines to a `TrainConfig`."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser

from torchace.model.config import InputConfig

from .config import TargetConfig, TrainConfig

FILE_OPTIONS = ("train", "valid", "test")


class _Loader(yaml.SafeLoader):
    """YAML as its version 1.2 reads it: `No` is nobelium and not false, and `1e-3` is a number."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in (key for key in keys if keys.count(key) > 1):
            raise ValueError(f"'{key}' is given twice")
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [
        (tag, pattern) for tag, pattern in resolvers if not tag.endswith((":bool", ":timestamp")) or first in "tTfF"
    ]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d.]+[eE][-+]?\d+$"), list("-+.0123456789"))


def read_config(path: str | os.PathLike[str]) -> TrainConfig:
    """Read a YAML config. Paths in it are relative to its own folder."""
    path = Path(path)
    try:
        options = yaml.load(path.read_bytes(), _Loader) or {}
        if not isinstance(options, dict):
            raise ValueError("expected lines like 'targets: [dipole]'; a data file goes after --train")
        config = configured(TrainConfig(), options)
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text, at byte {error.position}; save it as UTF-8") from None
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    moved: dict[str, Any] = {
        name: [path.parent / Path(file).expanduser() for file in getattr(config, name)] for name in FILE_OPTIONS
    }
    moved |= {
        name: path.parent / Path(str(options[name])).expanduser() for name in ("out", "initial") if options.get(name)
    }
    return configured(config, moved)


def config_text(config: TrainConfig, omitted: Mapping[str, Any] | None = None) -> str:
    """YAML that `read_config` reads from the run's folder, to repeat the run.

    Args:
        omitted: Options, named like `model.cutoff`, that are left out if they are unset or have the value given here.
    """
    options = _plain(config)
    for path, value in (omitted or {}).items():
        section, _, name = path.rpartition(".")
        group = options[section] if section else options
        if group[name] in (None, value):
            del group[name]

    def relative(file: str) -> str:
        return os.path.relpath(Path(file).resolve(), Path(config.out or ".").resolve())

    options |= {name: list(map(relative, options[name])) for name in FILE_OPTIONS}
    options["initial"] = config.initial and relative(config.initial)
    for name in ("out", "overwrite", "quiet", "resume", "devices", "num_nodes"):
        del options[name]
    for group in (options["properties"], options["model"]["inputs"] or {}):
        group |= {name: {k: v for k, v in stated.items() if v is not None} for name, stated in group.items()}
    return yaml.safe_dump(options, sort_keys=False, default_flow_style=None, allow_unicode=True)


def configured(config: TrainConfig, options: Mapping[str, Any]) -> TrainConfig:
    """`config` with some options changed. A group such as `model` may be given in part, as a dict."""
    merged = _plain(config)
    _merge(merged, _plain(options), config, "")
    parser = config_parser()
    try:
        return TrainConfig(**vars(parser.instantiate(parser.parse_object(merged))))
    except ArgumentError as error:
        raise ValueError(_brief(str(error))) from None


def _brief(complaint: str) -> str:
    """For an option that may also be None, jsonargparse lists how the value fails each alternative."""
    complaint = " ".join(complaint.split())
    reasons = re.search(
        r"(.*?) ?Does not validate against any of the Union.*?Errors: (.*?) Given value type.*?value: (.*)", complaint
    )
    if not reasons:
        return complaint
    found = [reason.strip() for reason in reasons[2].split("- ") if reason.strip() and "NoneType" not in reason]
    return (
        f"{reasons[1]} {'; '.join(found)}, not {reasons[3]}".replace("a typing.Literal", "one of ")
        .replace("<class '", "")
        .replace("'>", "")
    )


def _merge(merged: dict[str, Any], options: dict[str, Any], group: Any, prefix: str) -> None:
    known = [option.name for option in fields(group)]
    for name, value in options.items():
        if name not in known:
            inner = [
                f"{g}.{name}"
                for g in known
                if is_dataclass(getattr(group, g)) and hasattr(getattr(group, g), str(name))
            ]
            close = inner or get_close_matches(str(name), known, n=1)
            hint = f"did you mean '{prefix}{close[0]}'?" if close else f"the options are {', '.join(known)}"
            raise ValueError(f"unknown option '{prefix}{name}'; {hint}")
        current = getattr(group, name)
        if value is None and name != "out" and getattr(type(group)(), name) is not None:
            raise ValueError(f"the option '{prefix}{name}' has no value")
        if is_dataclass(current) and isinstance(value, dict):
            _merge(merged[name], value, current, f"{prefix}{name}.")
        elif name in _BY_NAME and isinstance(value, dict | list | str):
            # A bare name, or a list of them, takes the default options.
            if isinstance(value, list) and not all(isinstance(item, str) for item in value):
                raise ValueError(
                    f"{prefix}{name} is {value!r}; write its entries without dashes, like 'dipole: {{unit: D}}'"
                )
            described = (
                value if isinstance(value, dict) else dict.fromkeys([value] if isinstance(value, str) else value)
            )
            merged[name] = merged[name] or {}
            for key, stated in described.items():
                if not isinstance(stated, dict) and stated not in (None, True):
                    raise ValueError(f"{prefix}{name}.{key} is {stated!r}; expected options, each with its name")
                options_of = stated if isinstance(stated, dict) else {}
                _merge(merged[name].setdefault(key, {}), options_of, _BY_NAME[name](), f"{prefix}{name}.{key}.")
        elif name in ("out", "initial") and isinstance(value, int | float):
            merged[name] = str(value)
        elif name in _LISTS and isinstance(value, str | int | float):
            merged[name] = [value]
        elif isinstance(value, dict) and isinstance(merged.get(name), dict):
            merged[name] |= value
        else:
            merged[name] = value


_LISTS = {*FILE_OPTIONS, "targets", "elements", "element_groups", "max_degree", "max_power", "inputs"}
_BY_NAME = {"properties": TargetConfig, "inputs": InputConfig}
_SWITCHES = {
    "overwrite",
    "quiet",
    "resume",
    "linear_start",
    "latent_charges",
    "per_atom",
    "axial",
    "time_odd",
    "intensive",
}
_TEXTS = {*FILE_OPTIONS, "targets", "out", "initial", "key", "unit", "order", "indices", "derivative_of"}


def command_line_options(arguments: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """The positional arguments, and the options as a nested dict.

    `--model.cutoff 5` and `--model.cutoff=5` are the same, a list is several words, and a bare flag is true.
    """
    positional: list[str] = []
    flags: list[tuple[list[str], list[str]]] = []
    for argument in arguments:
        if argument.startswith("--"):
            flag, equals, value = argument[2:].partition("=")
            *groups, name = flag.split(".")
            is_option = len(groups) < 2 and groups != ["config_type_weights"]  # The others may be the user's own keys.
            flags.append(([*groups, name.replace("-", "_") if is_option else name], [value] if equals else []))
        elif flags and _takes(*flags[-1], argument):
            flags[-1][1].append(argument)
        else:
            positional.append(argument)

    options: dict[str, Any] = {}
    for (*groups, name), words in flags:
        group = options
        for key in groups:
            if key in _BY_NAME and isinstance(group.get(key), str | list):
                group[key] = {item: {} for item in ([group[key]] if isinstance(group[key], str) else group[key])}
            group = group.setdefault(key, {})
            if not isinstance(group, dict):
                raise ValueError(f"--{'.'.join(groups)} is given both as a whole and in parts")
        is_text = name in _TEXTS and groups != ["basis"]
        values = [word if is_text and not word.startswith("[") else _value(word) for word in words]
        if isinstance(group.get(name), dict):
            raise ValueError(f"--{'.'.join([*groups, name])} must come before the options for its parts")
        if not words and name not in _SWITCHES and groups[-1:] != ["inputs"]:
            raise ValueError(f"--{'.'.join([*groups, name])} needs a value")
        if name == "targets":
            values = [part for value in values for part in (value.split(",") if isinstance(value, str) else value)]
        if name in (*FILE_OPTIONS, "targets") and name in group:  # Given again, it adds to the list.
            values = [*(group[name] if isinstance(group[name], list) else [group[name]]), *values]
        group[name] = values if len(values) > 1 else values[0] if values else True
    return positional, options


def _takes(path: list[str], words: list[str], argument: str) -> bool:
    if path[-1] in _SWITCHES:
        return not words and argument.lower() in ("true", "false")
    return not words or (bool(_LISTS & {path[-1]} or "property_degrees" in path) and not argument.endswith(".yaml"))


def _value(word: str) -> Any:
    try:
        return yaml.load(word, _Loader)
    except yaml.YAMLError:
        return word


def config_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="torchace train [CONFIG.yaml]", exit_on_error=False, usage="%(prog)s [options]")
    parser.add_class_arguments(TrainConfig, None, as_group=False)
    return parser


def _plain(value: Any) -> Any:
    """Dataclasses, tuples, paths and NumPy values as the dicts, lists and scalars of JSON."""

    def convert(item: Any) -> Any:
        if is_dataclass(item) and not isinstance(item, type):
            return asdict(item)
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.loads(json.dumps(value, default=convert))
