"""`torchace evaluate`."""

import json
from argparse import ArgumentParser, Namespace

from torchace.io.console import Console

from .arguments import add_model, add_reading_options, add_structures, stated_properties

SUMMARY = "show a model's errors on labelled structures"


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "Labels are read as in training. Change that with --properties.NAME.key, .unit, .sign and .order."
    parser.set_defaults(config_flags="--properties")
    add_model(parser)
    add_structures(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    properties = stated_properties(arguments)

    from ..evaluation import evaluate
    from ..output.error_table import ERROR_COLUMNS, error_rows

    console = Console(quiet=arguments.json)
    metrics = evaluate(
        arguments.model,
        arguments.files,
        properties,
        elements=arguments.elements,
        total_charge=arguments.total_charge,
        cell=arguments.cell,
        console=console,
    )
    console.table(ERROR_COLUMNS[1:], [row[1:] for row in error_rows({"": metrics})])
    if arguments.json:
        print(json.dumps(metrics, indent=1))
