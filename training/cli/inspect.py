"""`torchace inspect`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import add_reading_options, stated_properties

SUMMARY = "describe a data file or a model, or convert a data file"


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "Say how labels are to be read with --properties.NAME.key, .unit, .sign and .order."
    parser.set_defaults(config_flags="--properties")
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE|MODEL")
    parser.add_argument("--out", type=Path, metavar="XYZ", help="write what was read, in ASE's names and units")
    add_reading_options(parser)
    parser.add_argument(
        "--moments-as-input", "--moments_as_input", action="store_true", help="make the moments initial_magmoms"
    )


def run(arguments: Namespace) -> None:
    properties = stated_properties(arguments)

    from torchace.io.supplements import Reading
    from torchace.io.writing import frames_output

    from ..output.inspection import inspect

    reading = Reading(arguments.elements or (), arguments.total_charge, arguments.cell, arguments.moments_as_input)
    with frames_output(arguments.out, "inspect", None, arguments.files, "a file that is being read"):
        inspect(arguments.files, reading, properties, arguments.out, Console())
