"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.options.values import configured

from ..config import TargetConfig, TrainConfig
from .flags import command_line_options

EXPORT_FORMATS = {".ts": "torchscript", ".pt2": "pt2", ".yace": "yace"}
DATA_SUFFIXES = (".xyz", ".extxyz", ".traj", ".db", ".yaml", ".ckpt", ".ace", ".snapcoeff", ".snapparam", ".mtp")


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model file or a checkpoint")


def add_structures(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="structures, in any format that train reads"
    )


def add_reading_options(parser: ArgumentParser) -> None:
    """What some files of structures leave unsaid."""
    parser.add_argument("--elements", nargs="+", help="the symbols of a file's integer types, in order")
    parser.add_argument("--total-charge", "--total_charge", type=float, metavar="E", help="of frames without one")
    parser.add_argument(
        "--cell",
        type=float,
        nargs="+",
        metavar="X",
        help="of frames without one: 1, 3, 6 or 9 numbers",
    )


def add_masses(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--masses", nargs="+", default=(), metavar="WHO=AMU", help="isotopes, by element or index: H=D O=17.999 3=T"
    )


def stated_properties(arguments: Namespace) -> dict[str, TargetConfig]:
    """Of a command that takes the flags --properties.NAME.OPTION."""
    unrecognized = ValueError(f"unrecognized arguments: {' '.join(arguments.rest)}")
    if any(word.startswith("--") and not word.startswith("--properties") for word in arguments.rest):
        raise unrecognized
    positional, options = command_line_options(arguments.rest)
    if positional:
        raise unrecognized
    return configured(TrainConfig(), options).properties
