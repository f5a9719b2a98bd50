"""Reading and writing the YAML file of a `TrainConfig`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchace.options.yaml_text import read_yaml

from .config import Role, TrainConfig
from .config_values import configured, plain
from .options import ALL_OPTIONS

FILE_OPTIONS = tuple(name for name, option in ALL_OPTIONS.members().items() if option.role is Role.FILES)
PATH_OPTIONS = tuple(name for name, option in ALL_OPTIONS.members().items() if option.role is Role.PATH)

UNRECORDED = ("out", "overwrite", "quiet", "resume", "devices", "num_nodes", "logger")
"""They say where and how a run is carried out, and have no effect on its result."""


def read_config(path: str | os.PathLike[str]) -> TrainConfig:
    """Read a YAML config. Paths in it are relative to its own folder."""
    path = Path(path)
    options = read_yaml(path)
    if not isinstance(options, dict):
        raise ValueError(f"{path}: expected lines like 'targets: [dipole]'; a data file goes after --train")
    try:
        config = configured(TrainConfig(), options)
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None

    def beside_config(file: object) -> Path:
        return path.parent / Path(str(file)).expanduser()

    files = {name: [beside_config(file) for file in getattr(config, name)] for name in FILE_OPTIONS}
    paths = {name: beside_config(options[name]) for name in PATH_OPTIONS if options.get(name)}
    return configured(config, files | paths)


def config_text(config: TrainConfig, omitted: Mapping[str, Any] | None = None) -> str:
    """YAML that `read_config` reads from the run's folder, to repeat the run.

    Its digest is part of a run's identity, so any change to the text keeps older checkpoints from resuming.

    Args:
        omitted: Options, named like `model.cutoff`, that are left out if they are unset or have the value given here.
    """
    options = recorded_options(config)
    for path, value in (omitted or {}).items():
        section, _, name = path.rpartition(".")
        group = options[section] if section else options
        if group[name] in (None, value):
            del group[name]

    def relative(file: str) -> str:
        return os.path.relpath(Path(file).resolve(), Path(config.out or ".").resolve())

    for name in FILE_OPTIONS:
        options[name] = [relative(file) for file in options[name]]
    if config.initial:
        options["initial"] = relative(config.initial)
    return yaml.safe_dump(options, sort_keys=False, default_flow_style=None, allow_unicode=True)


def recorded_options(config: TrainConfig) -> dict[str, Any]:
    """The options that decide the result, as nested dicts. Targets and inputs have only those that are set."""
    options = {name: value for name, value in plain(config).items() if name not in UNRECORDED}
    for by_name in (options["properties"], options["model"]["inputs"] or {}):
        for name, stated in by_name.items():
            by_name[name] = {key: value for key, value in stated.items() if value is not None}
    return options
