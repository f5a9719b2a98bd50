"""`torchace ipi`."""

from dataclasses import dataclass
from typing import Annotated, Any

from torchace.io.console import Console
from torchace.options.option import Placeholder
from torchace.options.shared import ReadingConfig, TermsConfig
from torchace.options.values import from_options

from .command import Argument, Command

SOCKETS = "/tmp/ipi_"
"""What i-PI puts before the address of a Unix socket."""


@dataclass(frozen=True)
class IpiConfig(ReadingConfig, TermsConfig):
    """The options of `torchace ipi`.

    Args:
        unix: The address of a Unix socket, as in i-PI's input, or its whole path. Give this or a `port`.
        port: The port of an internet socket.
        host: The machine that has that port.
        wait: How long to wait for i-PI to start, in seconds.
    """

    unix: Annotated[str | None, Placeholder("ADDRESS")] = None
    port: int | None = None
    host: Annotated[str, Placeholder("NAME")] = "localhost"
    wait: Annotated[float, Placeholder("S")] = 60.0

    def __post_init__(self, _stated: object) -> None:
        if (self.unix is None) == (self.port is None):
            raise ValueError("give the socket of i-PI either as `unix` or as `port`")
        if self.port is not None and not 0 < self.port < 2**16:
            raise ValueError(f"`port={self.port}` is no port number")

    @property
    def address(self) -> str | tuple[str, int]:
        """The path of the Unix socket, or else the host and the port."""
        if self.unix is None:
            return self.host, self.port or 0
        return self.unix if "/" in self.unix else SOCKETS + self.unix


def run(options: dict[str, Any], models: list[str], structure: str) -> None:
    config = from_options(IpiConfig, options)

    from torchace import ACECalculator
    from torchace.simulate.engines.ipi import Driver, connected
    from torchace.simulate.structures import last_structure, reading_for

    calculator, console = ACECalculator(models, terms=config.terms), Console()
    driver = Driver(last_structure(structure, reading_for(calculator, config), console), calculator)
    boundaries = "periodic in i-PI's cell" if driver.atoms.pbc.any() else "not periodic, so i-PI's cell is ignored"
    console.facts({"structure": f"{driver.atoms.symbols.formula:hill}, {boundaries}"})
    console.facts({"sending": ", ".join(["energy", "forces", "virial", *driver.extras])})
    with connected(config.address, config.wait) as client:
        count = sum(1 for _ in console.track(driver.serve(client), "Beads"))
    console.facts({"done": f"i-PI has hung up after {count} evaluations"})


COMMAND = Command(
    "ipi",
    "send forces, dipoles and polarizabilities to i-PI",
    (
        Argument("MODEL", "The models of the energy and of the tensors.", is_repeated=True),
        Argument("STRUCTURE", "A structure with the atoms in the order that i-PI has."),
    ),
    IpiConfig,
    run,
    example="model.pt start.xyz --unix water",
)
