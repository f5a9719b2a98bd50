"""Reading and writing the YAML file of a `TrainConfig`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchace.options.files import naming_file, options_in_file, with_paths
from torchace.options.option import Option, Role
from torchace.options.values import from_options, plain

from .config import TrainConfig

OPTIONS = Option.of(TrainConfig).members()
FILE_OPTIONS = tuple(name for name, option in OPTIONS.items() if option.role is Role.FILES)

UNRECORDED = ("out", "overwrite", "quiet", "resume", "devices", "num_nodes", "logger")
"""These options say where and how a run is carried out, and have no effect on its result."""


def read_config(path: str | os.PathLike[str]) -> TrainConfig:
    """Return the checked options of a training run that a YAML file states.

    Args:
        path: The file. Paths in it, also those of terms, are relative to its own folder.
    """
    options = options_in_file(TrainConfig, Path(path), "lines like 'targets: [dipole]'; a data file goes after --train")
    with naming_file(Path(path)):
        return from_options(TrainConfig, options)


def config_text(config: TrainConfig, omitted: Mapping[str, Any] | None = None) -> str:
    """Return the YAML that `read_config` reads from the run's folder, to repeat the run.

    Its digest is part of a run's identity, so any change to the text keeps older checkpoints from resuming.

    Args:
        config: The options of the run.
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

    options = {name: with_paths(OPTIONS[name], value, relative) for name, value in options.items()}
    return yaml.safe_dump(options, sort_keys=False, default_flow_style=None, allow_unicode=True)


def recorded_options(config: TrainConfig) -> dict[str, Any]:
    """Return the options that decide the result, as nested dicts. Targets and inputs have only those that are set."""
    options = {name: value for name, value in plain(config).items() if name not in UNRECORDED}
    for by_name in (options["properties"], options["model"]["inputs"] or {}):
        for name, stated in by_name.items():
            by_name[name] = {key: value for key, value in stated.items() if value is not None}
    return options
