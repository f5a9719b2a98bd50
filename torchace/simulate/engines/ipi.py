"""A client of i-PI, which moves the nuclei as ring polymers and asks for the forces on each bead."""

import json
import socket
import time
from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np
from ase import Atoms, units

from ... import ACECalculator
from ...neighbours import neighbours
from ...runtime.base import Model
from ..calculator import dipole_source
from ..dynamics.simulation import bare
from .ipi_protocol import Connection, IpiReply, IpiRequest

ATOMIC_UNITS = {"dipole": units.Bohr, "polarizability": units.Bohr**2 / units.Hartree}
"""The atomic unit of each property that is sent along with the forces, in our units."""

BONDED = 2.0
"""No cell that is meant to hold a free molecule brings it this near to its images, in Å."""


def connected(address: str | tuple[str, int], wait: float) -> socket.socket:
    """Return a socket that is connected to a Unix socket's path, or to a host and a port, within `wait` seconds."""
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
    """A client that evaluates the positions and the cells that i-PI sends.

    Args:
        structure: It gives the elements, in i-PI's order, and the boundaries.
        calculator: It gives the forces, and perhaps the dipole and the polarizability.
    """

    def __init__(self, structure: Atoms, calculator: ACECalculator) -> None:
        if "forces" not in calculator.implemented_properties:
            raise ValueError("i-PI needs a model of the energy; give one along with any others")
        self.atoms = bare(structure, calculator)
        self.atoms.set_constraint()
        self.atoms.calc = calculator
        self.extras = [name for name in ATOMIC_UNITS if name in calculator.implemented_properties]
        if "dipole" in self.extras and dipole_source(calculator) != "dipole":  # It is only a by-product.
            self.extras.remove("dipole")
        self.is_oriented = any(_has_directions_in_space(model) for model in calculator.models)
        self.results()  # Whatever is wrong with the structure shows now, and the kernels are ready when i-PI asks.

    def results(self) -> IpiReply:
        """Return what i-PI gets for the present positions and cell."""
        atoms = self.atoms
        forces, energy = atoms.get_forces(), atoms.get_potential_energy()
        has_stress = atoms.pbc.any() and atoms.cell.volume > 0
        virial = -atoms.cell.volume * atoms.get_stress(voigt=False) if has_stress else np.zeros((3, 3))
        extras = {
            name: np.ravel(atoms.calc.get_property(name, atoms) / ATOMIC_UNITS[name]).tolist() for name in self.extras
        }
        return IpiReply(energy, forces, virial, json.dumps(extras).encode())

    def serve(self, client: socket.socket) -> Iterator[None]:
        """Answer i-PI until it ends the run, and yield once for each structure that it has had evaluated."""
        connection = Connection(client, len(self.atoms))
        replies: list[IpiReply] = []
        idle = "NEEDINIT"  # Only a client that asks for INIT is told of batches.
        with closing(connection), suppress(ConnectionError):  # i-PI often hangs up without a word.
            while (message := connection.message()) != "EXIT":
                if message == "STATUS":
                    connection.send("HAVEDATA" if replies else idle)
                elif message == "INIT":
                    connection.read_init()
                    idle = "READY"
                elif message == "POSDATA":
                    replies = [self._evaluate(request) for request in connection.read_requests()]
                elif message == "GETFORCE" and replies:
                    connection.send_replies(replies)
                    yield from (None for _ in replies)
                    replies = []
                else:
                    raise ValueError(f"i-PI sent {message!r}, which this driver does not expect")

    def _evaluate(self, request: IpiRequest) -> IpiReply:
        atoms = self.atoms
        if not atoms.pbc.all():
            _require_whole(request, atoms.pbc)
        if atoms.pbc.any():
            if self.is_oriented and not _is_upright(atoms.cell.array) and _is_upright(request.cell):
                raise ValueError(
                    "i-PI has turned the cell so that a lies along x and b in the xy plane, but not the moments or "
                    "other inputs of the model; give the driver the structure in that orientation"
                )
            atoms.cell = request.cell
        atoms.positions = request.positions
        return self.results()


def _is_upright(cell: np.ndarray) -> bool:
    """Return whether a cell stands as i-PI makes it from lengths and angles: a along +x, b at z = 0, and c upwards."""
    return bool(abs(np.triu(cell, 1)).max() <= 1e-6 and cell.diagonal().min() >= -1e-6)


def _has_directions_in_space(model: Model) -> bool:
    """Return whether a model has inputs that must turn with the structure."""
    return any(p.rank and not (name == "magmoms" and model.has_free_spins) for name, p in model.inputs.items())


def _require_whole(request: IpiRequest, pbc: np.ndarray) -> None:
    """Refuse positions that i-PI has wrapped into its cell along an axis that is open here, which breaks bonds."""
    inverse = np.linalg.pinv(request.cell)
    fractions = request.positions @ inverse
    gaps = (1 - np.ptp(fractions, axis=0))[~pbc]
    if abs(fractions).max() > 0.5 or (gaps > BONDED * np.linalg.norm(inverse, axis=0)[~pbc]).all():
        return
    _, shifts = neighbours(Atoms(positions=request.positions, cell=request.cell, pbc=True), BONDED)
    if shifts[:, ~pbc].any():
        raise ValueError(
            "i-PI has wrapped bonded atoms to opposite sides of its cell, but the structure is not periodic there; "
            "give its ffsocket pbc='false', or the driver a periodic structure"
        )
