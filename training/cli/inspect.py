"""`torchace inspect`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..output.console import Console
from .arguments import add_reading_options

SUMMARY = "describe a data file or a model"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE|MODEL")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    from ..data.frames import Reading
    from ..output.inspection import inspect

    inspect(arguments.files, Reading(arguments.elements or (), arguments.total_charge), Console())
