"""A least-squares problem that takes any number of rows in bounded memory."""

import numpy as np
from scipy.linalg.lapack import dtpqrt

BLOCK = 64
"""LAPACK's block size."""

PENDING_ROWS = 1024
"""Rows are folded into the triangle in blocks of this many, for which LAPACK runs near its peak."""


def absorb(R: np.ndarray, rows: np.ndarray, triangular: bool = False) -> np.ndarray:
    """Return the triangular factor of the QR decomposition of [R; rows], and overwrite both.

    If the rows are `triangular` too, that takes less work.
    """
    if not rows.size:
        return R
    triangular_rows = len(rows) if triangular else 0
    return dtpqrt(triangular_rows, min(BLOCK, len(R)), R, rows, overwrite_a=True, overwrite_b=True)[0]


class Rows:
    """The augmented matrix [X | y], or once it is taller than wide its triangular factor, which has the same norms.

    Normal equations would square the condition number, and the best fits use singular values down to 1e-8.

    Args:
        columns: The number of columns of X.

    Attributes:
        count: The number of rows that have been added.
    """

    def __init__(self, columns: int) -> None:
        self.width = columns + 1
        self.count = 0
        self._pending = [np.empty((self.width, 0))]  # transposed, which is LAPACK's order
        self._triangle: np.ndarray | None = None

    @property
    def triangular(self) -> bool:
        """Whether `matrix` gives the triangular factor."""
        return self.count > self.width

    def add(self, X: np.ndarray, y: np.ndarray) -> None:
        """Add the rows X (columns, rows) with the labels y (rows,). Any columns that X lacks at the end are zero."""
        self._pending.append(np.vstack([X, np.zeros((self.width - 1 - len(X), len(y))), y]))
        self.count += len(y)
        if self.triangular and sum(block.shape[1] for block in self._pending) >= PENDING_ROWS:
            self.matrix()

    def merge(self, other: "Rows") -> None:
        """Add all rows of another matrix of the same width."""
        matrix = other.matrix()
        self.count += other.count - len(matrix)
        self.add(matrix[:, :-1].T, matrix[:, -1])

    def matrix(self) -> np.ndarray:
        """Return the matrix or its factor, as (at most columns + 1, columns + 1)."""
        pending = np.hstack(self._pending) if len(self._pending) > 1 else self._pending[0]
        if not self.triangular:
            self._pending = [pending]
            return pending.T
        if self._triangle is None:
            self._triangle = np.zeros((self.width, self.width), order="F")
        self._triangle = absorb(self._triangle, pending.T)
        self._pending = [np.empty((self.width, 0))]
        return self._triangle
