"""`torchace predict`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import add_model, add_reading_options, add_structures

SUMMARY = "write structures with a model's predictions"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_structures(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="an extended XYZ file to write")
    parser.add_argument("--uncertainty", action="store_true", help="add uncertainties, and rank the frames by them")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    from ..prediction import most_uncertain, predict

    console = Console()
    frames = predict(
        arguments.model,
        arguments.files,
        arguments.out,
        uncertainty=arguments.uncertainty,
        elements=arguments.elements,
        total_charge=arguments.total_charge,
        cell=arguments.cell,
        console=console,
    )
    if arguments.uncertainty:
        console.facts(most_uncertain(frames))
    print(f"Wrote {len(frames)} frames to {arguments.out}")
