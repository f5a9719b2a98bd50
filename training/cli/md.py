"""`torchace md`."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from torchace.io.console import Console
from torchace.options.option import Option
from torchace.simulate.dynamics.settings import Settings

from .arguments import add_masses, add_reading_options

SUMMARY = "run molecular or spin dynamics"

OPTIONS = Option.of(Settings).members()


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "models", type=Path, nargs="+", metavar="MODEL", help="of the energy; for a field, of tensors too"
    )
    parser.add_argument("structure", type=Path, metavar="STRUCTURE", help="of a file with several, the last is taken")
    parser.add_argument(
        "--out", type=Path, default="run.traj", metavar="FILE.traj", help="a log and a plot go beside it"
    )
    for name, option in OPTIONS.items():
        kind: dict[str, Any] = {"type": option.type, "metavar": "N" if option.type is int else "X"}
        if option.is_switch:
            kind = {"action": "store_true"}
        elif option.choices:
            kind = {"choices": option.choices}
        elif option.is_list:
            kind = {"type": float, "nargs": 3, "metavar": "X"}
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, required=name == "time", default=SUPPRESS, help=option.help, **kind)
    add_masses(parser)
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on with the run in --out, as is the default")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    settings = Settings(**{name: value for name, value in vars(arguments).items() if name in OPTIONS})
    out = arguments.out
    if out.suffix != ".traj":
        raise ValueError(f"--out {out} must end in .traj; `torchace inspect FILE --out frames.xyz` converts it")
    if arguments.structure.resolve() == out.resolve():  # The guard refuses this too, but cannot give this advice.
        raise ValueError(f"--out {out} would overwrite {arguments.structure}; to go on, repeat the first command")

    from torchace import ACECalculator
    from torchace.io.supplements import reading_options
    from torchace.simulate.dynamics.run import last_structure, run_dynamics

    calculator, console = ACECalculator(arguments.models), Console()
    reading = reading_options(calculator.model, arguments.elements, arguments.total_charge, arguments.cell)
    start = last_structure(arguments.structure, reading, arguments.masses, console)
    inputs = {"the model": arguments.models, "the structure to start from": arguments.structure}
    run_dynamics(arguments.models, calculator, start, settings, out, arguments.overwrite, console, inputs)
