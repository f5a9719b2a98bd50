"""Passing values between the atoms that a process owns and their ghosts, which other processes or itself hold."""

from typing import Any

import numpy as np
import torch

MESSAGE_TAG = 4711
"""This tag sets our messages apart from the engine's own."""


class Ghosts:
    """The `Halo` of one process. All processes must make theirs together, and none sees the atoms of all.

    Args:
        ids: A number that identifies each atom throughout the system: first of the owned ones, then of the ghosts.
        owned: The number of owned atoms.
        world: A communicator of mpi4py, or None for a single process.
    """

    def __init__(self, ids: np.ndarray, owned: int, world: Any = None) -> None:
        self.ids, self.owned, self.world = ids, owned, world
        self.rank: int = world.rank if world else 0
        self.size: int = world.size if world else 1
        owners, places = self._originals()
        self.copies = [owned + np.flatnonzero(owners == rank) for rank in range(self.size)]
        self.originals = self._all_to_all([places[owners == rank] for rank in range(self.size)])

    def spread(self, values: np.ndarray) -> None:
        for rows, received in zip(self.copies, self._exchange(values, self.originals, self.copies), strict=True):
            values[rows] = received

    def collect(self, values: np.ndarray) -> None:
        for rows, received in zip(self.originals, self._exchange(values, self.copies, self.originals), strict=True):
            torch.from_numpy(values).index_add_(0, torch.from_numpy(rows), torch.from_numpy(received))

    def _originals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return for each ghost the process that owns its original, and that atom's index there.

        They are looked up in a directory, of which process p keeps the ids that leave the remainder p.
        """
        own, wanted = self.ids[: self.owned], self.ids[self.owned :]
        entries = np.column_stack([own, np.full(self.owned, self.rank), np.arange(self.owned)])
        directory = np.vstack(self._all_to_all([entries[own % self.size == rank] for rank in range(self.size)]))
        directory = directory[directory[:, 0].argsort()]

        keepers = wanted % self.size
        questions = self._all_to_all([wanted[keepers == rank] for rank in range(self.size)])
        answers = self._all_to_all([directory[directory[:, 0].searchsorted(ids), 1:] for ids in questions])
        found = np.empty((len(wanted), 2), np.int64)
        for rank, answer in enumerate(answers):
            found[keepers == rank] = answer
        return found[:, 0], found[:, 1]

    def _all_to_all(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return self.world.alltoall(parts) if self.world else parts

    def _exchange(self, values: np.ndarray, sent: list[np.ndarray], expected: list[np.ndarray]) -> list[np.ndarray]:
        """Send each process some rows of the values, and return what each has sent. Only neighbours talk."""
        outgoing = [np.ascontiguousarray(values[rows]) for rows in sent]
        incoming = [np.empty((len(rows), *values.shape[1:]), values.dtype) for rows in expected]
        incoming[self.rank] = outgoing[self.rank]
        others = [rank for rank in range(self.size) if rank != self.rank]
        requests = [self.world.Irecv(incoming[rank], rank, MESSAGE_TAG) for rank in others if incoming[rank].size]
        requests += [self.world.Isend(outgoing[rank], rank, MESSAGE_TAG) for rank in others if outgoing[rank].size]
        for request in requests:
            request.Wait()
        return incoming
