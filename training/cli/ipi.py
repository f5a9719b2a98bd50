"""`torchace ipi`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchace.io.console import Console

from .arguments import add_reading_options

SUMMARY = "send forces, dipoles and polarizabilities to i-PI"

SOCKETS = "/tmp/ipi_"
"""What i-PI puts before the address of a Unix socket."""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("models", type=Path, nargs="+", metavar="MODEL", help="of the energy and of the tensors")
    parser.add_argument("structure", type=Path, metavar="STRUCTURE", help="with the atoms in the order that i-PI has")
    address = parser.add_mutually_exclusive_group(required=True)
    address.add_argument("--unix", metavar="ADDRESS", help="of a Unix socket, as in i-PI's input, or its whole path")
    address.add_argument("--port", type=int, help="of an internet socket")
    parser.add_argument("--host", default="localhost", help="for --port; by default this machine")
    parser.add_argument("--wait", type=float, default=60.0, metavar="S", help="for i-PI to start; by default 60")
    add_reading_options(parser)


def run(arguments: Namespace) -> None:
    if arguments.unix is None and not 0 < arguments.port < 2**16:
        raise ValueError(f"--port {arguments.port} is no port number")

    from torchace import ACECalculator
    from torchace.io.supplements import reading_options
    from torchace.simulate.dynamics.run import last_structure
    from torchace.simulate.engines.ipi import Driver, connected

    calculator, console = ACECalculator(arguments.models), Console()
    reading = reading_options(calculator.model, arguments.elements, arguments.total_charge, arguments.cell)
    driver = Driver(last_structure(arguments.structure, reading, (), console), calculator)
    boundaries = "periodic in i-PI's cell" if driver.atoms.pbc.any() else "not periodic, so i-PI's cell is ignored"
    console.facts({"structure": f"{driver.atoms.symbols.formula:hill}, {boundaries}"})
    console.facts({"sending": ", ".join(["energy", "forces", "virial", *driver.extras])})

    address: str | tuple[str, int] = (arguments.host, arguments.port)
    if arguments.unix is not None:
        address = arguments.unix if "/" in arguments.unix else SOCKETS + arguments.unix
    with connected(address, arguments.wait) as client:
        count = sum(1 for _ in console.track(driver.serve(client), "Beads"))
    console.facts({"done": f"i-PI has hung up after {count} evaluations"})
