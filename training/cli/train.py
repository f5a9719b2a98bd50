"""`torchace train`. Its flags are the options of `TrainConfig`."""

from typing import Any

from torchace.options.values import configured

from ..config import TrainConfig
from ..config_file import read_config
from .command import Argument, Command


def run(options: dict[str, Any], files: list[str]) -> None:
    if len(files) > 1:
        raise ValueError(f"expected at most one config file, but got {', '.join(files)}")
    config = configured(read_config(files[0]) if files else TrainConfig(), options)

    from ..run import train

    train(config)


COMMAND = Command(
    "train",
    "fit a model to labelled structures",
    (Argument("CONFIG.yaml", "A file of options.", is_repeated=True, is_optional=True),),
    TrainConfig,
    run,
    example="--train train.xyz --test test.xyz --targets dipole",
    common=(
        "train",
        "valid",
        "test",
        "targets",
        "minutes",
        "prefer",
        "out",
        "overwrite",
        "resume",
        "initial",
        "model.cutoff",
        "accelerator",
        "logger",
    ),
)
