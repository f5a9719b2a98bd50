"""`torchace spectra`."""

import zipfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import add_masses, add_reading_options

SUMMARY = "compute infrared and Raman spectra of a structure or of trajectories"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", type=Path, nargs="+", metavar="MODEL", help="of the energy and of the tensors")
    parser.add_argument("file", type=Path, metavar="FILE", help="one structure, or one or more trajectories")
    parser.add_argument("--out", type=Path, default="spectrum.csv", metavar="CSV", help="the plot goes beside it")
    parser.add_argument("--timestep", type=float, metavar="FS", help="between two frames, if the file lacks it")
    parser.add_argument("--temperature", type=float, metavar="K", help="by default the trajectory's own")
    parser.add_argument("--width", type=float, default=20.0, metavar="1/CM", help="of a line; by default 20")
    parser.add_argument("--measured", type=Path, metavar="CSV", help="a curve to lay over the plot")
    parser.add_argument("--laser", type=float, metavar="NM", help="add polarised and depolarised Raman scattering")
    parser.add_argument("--vdos", action="store_true", help="add the vibrational density of states")
    parser.add_argument("--dielectric", action="store_true", help="add the dielectric function")
    parser.add_argument("--epsilon-infinity", type=float, metavar="X", help="for that; by default the model's")
    add_masses(parser)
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
    if arguments.supercell and not arguments.phonopy:
        raise ValueError("--supercell is that of the force constants, so it needs --phonopy DIR")
    for name in ("temperature", "laser", "epsilon_infinity"):
        if (value := getattr(arguments, name)) is not None and not 0 < value < float("inf"):
            raise ValueError(f"--{name.replace('_', '-')} is {value}; it must be positive")
    arguments.dielectric |= arguments.epsilon_infinity is not None

    from torchace.simulate.spectra.run import write_spectra

    paths = [*arguments.models, arguments.file]
    count = next((index for index in range(1, len(paths)) if not _is_model(paths[index])), len(paths) - 1)
    write_spectra(paths[:count], paths[count:], arguments, Console())


def _is_model(path: Path) -> bool:
    """The models come first, and the trajectories after them."""
    if path.suffix in (".pt", ".ckpt") or (path / "model.pt").exists():
        return True
    return path.suffix != ".npz" and zipfile.is_zipfile(path)
