"""The forms in which i-PI's sockets carry structures and results: singly, in batches, or in shared memory."""

import re
import socket
import sys
from multiprocessing import resource_tracker
from multiprocessing.shared_memory import SharedMemory
from typing import NamedTuple

import numpy as np
from ase import units

HEADER = 12
"""The number of bytes in the name of a message."""

SEGMENTS = ("positions", "cells", "inverse cells", "energies", "forces", "virials")
"""The blocks of shared memory, in the order in which i-PI names them."""

SEGMENT_PREFIX = b"ipi_shm_"


class IpiRequest(NamedTuple):
    """One structure that i-PI wants evaluated."""

    cell: np.ndarray  # (3, 3): vectors as rows, Å
    positions: np.ndarray  # (atoms, 3): Å


class IpiReply(NamedTuple):
    """What i-PI gets for one structure."""

    energy: float  # eV
    forces: np.ndarray  # (atoms, 3): eV/Å
    virial: np.ndarray  # (3, 3): eV
    extras: bytes  # JSON


class Connection:
    """The client's end of i-PI's protocol, which is in atomic units and has the cell's vectors as columns.

    All methods raise `ConnectionError` once i-PI has hung up.

    Args:
        client: A connected socket.
        atoms: The number of atoms that each structure must have.
    """

    def __init__(self, client: socket.socket, atoms: int) -> None:
        self.client, self.atoms = client, atoms
        self.batch_size = 1
        self.segments: dict[str, SharedMemory] = {}
        self.unread = b""

    def message(self) -> str:
        """Return the name of i-PI's next message."""
        return self._bytes(HEADER).decode("ascii", errors="replace").strip()

    def send(self, message: str, payload: bytes = b"") -> None:
        self.client.sendall(message.ljust(HEADER).encode() + payload)

    def read_init(self) -> None:
        """Read the rest of INIT: a bead's index, and a text at whose end i-PI announces batches."""
        self._integer()
        announced = re.search(rb"batch_size:(\d+)\s*$", self._bytes(self._integer()))
        self.batch_size = int(announced[1]) if announced else 1

    def read_requests(self) -> list[IpiRequest]:
        """Read the rest of POSDATA. A batch is always full, since i-PI pads it with its last structure."""
        size = self.batch_size
        # Nothing announces shared memory, but its first message has a name where any other has numbers.
        if self.segments or self._peek(8 + len(SEGMENT_PREFIX)).endswith(SEGMENT_PREFIX):
            self._read_count()
            self.segments = self.segments or {kind: _attached(self._bytes(self._integer())) for kind in SEGMENTS}
            cells, positions = self._shared("cells", size, 3, 3), self._shared("positions", size, self.atoms, 3)
        else:
            if size > 1:
                self._read_count()
            cells = self._floats(size, 2, 3, 3)[:, 0]  # Each comes with its inverse.
            if size == 1:
                self._read_count()
            positions = self._floats(size, self.atoms, 3)
        if not (np.isfinite(cells).all() and np.isfinite(positions).all()):
            raise ValueError("i-PI sent positions that are not finite; its run has blown up")
        return [IpiRequest(h.T * units.Bohr, r * units.Bohr) for h, r in zip(cells, positions, strict=True)]

    def send_replies(self, replies: list[IpiReply]) -> None:
        """Answer GETFORCE."""
        energies = np.array([reply.energy for reply in replies], float) / units.Hartree
        forces = np.array([reply.forces for reply in replies], float) * units.Bohr / units.Hartree
        virials = np.array([reply.virial.T for reply in replies], float) / units.Hartree
        numbers = b""
        if self.segments:
            for kind, values in (("energies", energies), ("forces", forces), ("virials", virials)):
                self._view(kind, values.shape)[:] = values
        else:
            numbers = energies.tobytes() + np.int32(self.atoms).tobytes() + forces.tobytes() + virials.tobytes()
        extras = b"".join(np.int32(len(reply.extras)).tobytes() + reply.extras for reply in replies)
        self.send("FORCEREADY", numbers + extras)

    def close(self) -> None:
        """Let go of the shared memory, which is i-PI's to remove."""
        for segment in self.segments.values():
            segment.close()

    def _read_count(self) -> None:
        if (count := self._integer()) != self.atoms:
            raise ValueError(f"i-PI has {count} atoms, and the structure has {self.atoms}")

    def _view(self, kind: str, shape: tuple[int, ...]) -> np.ndarray:
        return np.ndarray(shape, float, self.segments[kind].buf)

    def _shared(self, kind: str, *shape: int) -> np.ndarray:
        return self._view(kind, shape).copy()

    def _integer(self) -> int:
        return int(np.frombuffer(self._bytes(4), np.int32)[0])

    def _floats(self, *shape: int) -> np.ndarray:
        return np.frombuffer(self._bytes(8 * int(np.prod(shape))), float).reshape(shape)

    def _peek(self, count: int) -> bytes:
        while len(self.unread) < count:
            if not (received := self.client.recv(count - len(self.unread))):
                raise ConnectionError("i-PI has hung up")
            self.unread += received
        return self.unread[:count]

    def _bytes(self, count: int) -> bytes:
        taken = self._peek(count)
        self.unread = self.unread[count:]
        return taken


def _attached(name: bytes) -> SharedMemory:
    """Open a block of i-PI's shared memory, such that Python does not remove it when this process ends."""
    try:
        if sys.version_info >= (3, 13):
            return SharedMemory(name.decode(), track=False)
        segment = SharedMemory(name.decode())
    except OSError as error:
        raise ValueError(f"cannot open i-PI's shared memory ({error}); give its ffsocket mode='unix'") from None
    resource_tracker.unregister(f"/{segment.name}", "shared_memory")
    return segment
