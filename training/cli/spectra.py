"""`torchace spectra`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..output.console import Console
from .arguments import add_reading_options

SUMMARY = "compute infrared and Raman spectra of a structure or a trajectory"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", type=Path, nargs="+", metavar="MODEL", help="of the energy and of the tensors")
    parser.add_argument("file", type=Path, metavar="FILE", help="one structure, or a trajectory")
    parser.add_argument("--out", type=Path, default="spectrum.csv", metavar="CSV", help="the plot goes beside it")
    parser.add_argument("--timestep", type=float, metavar="FS", help="between two frames, if the file lacks it")
    parser.add_argument("--temperature", type=float, metavar="K", help="by default from the trajectory's momenta")
    parser.add_argument("--width", type=float, default=20.0, metavar="1/CM", help="of a line; by default 20")
    parser.add_argument("--no-relax", action="store_true", help="take the structure as it is, without relaxing it")
    parser.add_argument(
        "--direction", type=float, nargs=3, metavar="X", help="of a polar crystal's LO modes; by default x, y and z"
    )
    parser.add_argument("--phonopy", type=Path, metavar="DIR", help="write a crystal's force constants and BORN there")
    parser.add_argument("--supercell", type=int, nargs=3, metavar="N", help="for those; by default 12 Å wide")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    if arguments.out.suffix != ".csv":
        raise ValueError(f"--out {arguments.out} must end in .csv; the plot is written beside it")

    from ..output.spectra import write_spectra

    write_spectra(arguments, Console())
