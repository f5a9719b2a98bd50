"""`torchace select`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import add_model, add_reading_options, add_structures

SUMMARY = "pick the structures to label next: uncertain ones that differ from each other"


def add_arguments(parser: ArgumentParser) -> None:
    add_model(parser)
    add_structures(parser)
    parser.add_argument("--count", type=int, required=True, metavar="N", help="how many to pick")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="an extended XYZ file to write")
    parser.add_argument("--targets", nargs="+", metavar="NAME", help="whose uncertainty counts; by default all")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="look only at every N-th frame")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    from ..selection import select

    frames = select(
        arguments.model,
        arguments.files,
        arguments.count,
        arguments.out,
        targets=arguments.targets,
        every=arguments.every,
        elements=arguments.elements,
        total_charge=arguments.total_charge,
        cell=arguments.cell,
        console=Console(),
    )
    print(f"Wrote {len(frames)} frames to {arguments.out}")
