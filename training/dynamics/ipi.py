"""A client of i-PI, which moves the nuclei as ring polymers and asks for the forces on each bead."""

import json
import socket
import time
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units
from ase.calculators.socketio import IPIProtocol, SocketClosed

from torchace import ACECalculator

from .simulation import bare

ATOMIC_UNITS = {"dipole": units.Bohr, "polarizability": units.Bohr**2 / units.Hartree}
"""Of what is sent along with the forces, in our units."""


def connected(address: str | tuple[str, int], wait: float) -> socket.socket:
    """To the path of a Unix socket, or to a host and a port. i-PI may take so many seconds to start."""
    deadline = time.monotonic() + wait
    while True:
        client = socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET)
        try:
            client.connect(address)
        except (FileNotFoundError, ConnectionRefusedError):
            client.close()
            if time.monotonic() > deadline:
                place = address if isinstance(address, str) else "{}:{}".format(*address)
                raise ValueError(f"no i-PI listens at {place}; start it, and check its <address>") from None
            time.sleep(0.2)
        else:
            if not isinstance(address, str):  # Or each of the small messages would be held back for a while.
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return client


class Driver:
    """The structure gives the elements, in i-PI's order, and the boundaries. i-PI gives the positions and the cell."""

    def __init__(self, structure: Atoms, calculator: ACECalculator) -> None:
        if "forces" not in calculator.implemented_properties:
            raise ValueError("i-PI needs a model of the energy; give one along with any others")
        self.atoms = bare(structure, calculator)
        self.atoms.set_constraint()
        self.atoms.calc = calculator
        self.extras = [name for name in ATOMIC_UNITS if name in calculator.implemented_properties]
        self.results()  # Whatever is wrong with the structure shows now, and the kernels are ready when i-PI asks.

    def results(self) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The energy, the forces, the virial, and the extras as JSON."""
        atoms = self.atoms
        forces, energy = atoms.get_forces(), atoms.get_potential_energy()
        has_stress = atoms.pbc.any() and atoms.cell.volume > 0
        virial = -atoms.cell.volume * atoms.get_stress(voigt=False) if has_stress else np.zeros((3, 3))
        extras = {
            name: np.ravel(atoms.calc.get_property(name, atoms) / ATOMIC_UNITS[name]).tolist() for name in self.extras
        }
        return energy, forces, virial, np.frombuffer(json.dumps(extras).encode(), np.byte)

    def serve(self, client: socket.socket) -> Iterator[None]:
        """Yields after each evaluation, until i-PI ends the run."""
        protocol, results = IPIProtocol(client), None
        try:
            while (message := protocol.recvmsg()) != "EXIT":
                if message == "STATUS":
                    protocol.sendmsg("READY" if results is None else "HAVEDATA")
                elif message == "INIT":
                    protocol.recvinit()
                elif message == "POSDATA":
                    cell, _, positions = protocol.recvposdata()
                    self._move(cell, positions)
                    results = self.results()
                elif message == "GETFORCE" and results is not None:
                    protocol.sendforce(*results)
                    results = None
                    yield
                else:
                    raise ValueError(f"i-PI sent {message!r}, which this driver does not expect")
        except (SocketClosed, ConnectionError):  # It often hangs up without a word.
            return
        except AssertionError:
            raise ValueError("i-PI sent positions that are not finite; its run has blown up") from None

    def _move(self, cell: np.ndarray, positions: np.ndarray) -> None:
        if len(positions) != len(self.atoms):
            raise ValueError(f"i-PI has {len(positions)} atoms, and the structure has {len(self.atoms)}")
        self.atoms.positions = positions
        if self.atoms.pbc.any():
            self.atoms.cell = cell
