"""Spreading charges onto a periodic mesh with B-splines, and reading a potential back from it."""

import numpy as np

from .backend import kernel, step

ORDER = 10
"""Each atom touches this many points along each axis."""


def padded(mesh: np.ndarray) -> np.ndarray:
    """Return the mesh with the first points of its last axis repeated at the end, so that inner loops need not wrap."""
    return np.concatenate([mesh, mesh[:, :, :ORDER]], axis=2)


def spread(points: np.ndarray, charges: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a mesh of this shape that holds the charges. No axis may be shorter than ORDER.

    `points` (atoms, 3) are the charges' positions, in units of the mesh's spacing.
    """
    mesh = np.zeros((shape[0], shape[1], shape[2] + ORDER))
    _spread(mesh, points, charges, np.empty((2, 3, ORDER)), np.empty((3, ORDER), np.uint64))
    mesh[:, :, :ORDER] += mesh[:, :, shape[2] :]
    return mesh[:, :, : shape[2]]


def gather(points: np.ndarray, mesh: np.ndarray) -> np.ndarray:
    """Return the mesh's interpolated value at each point and its gradient by the point, as (atoms, 4)."""
    out = np.empty((len(points), 4))
    _gather(out, padded(mesh), points, np.empty((2, 3, ORDER)), np.empty((3, ORDER), np.uint64))
    return out


@step
def _stencil(weights: np.ndarray, index: np.ndarray, point: np.ndarray, mesh: np.ndarray) -> None:
    """Fill `weights` with the spline's values and slopes along each axis, and `index` with their places on the mesh.

    It uses the recurrence of Cox and de Boor.
    """
    for axis in range(3):
        first = np.floor(point[axis])
        t, w, slope = point[axis] - first, weights[0, axis], weights[1, axis]
        w[0] = 1.0
        for degree in range(1, ORDER):
            below, w[degree], scale = 0.0, 0.0, 1 / degree
            for k in range(degree + 1):
                own = w[k]
                slope[k] = below - own
                w[k] = ((t + degree - k) * below + (k + 1 - t) * own) * scale
                below = own
        size = mesh.shape[axis] - (ORDER if axis == 2 else 0)
        start = np.int64(first) % size
        for k in range(ORDER):
            index[axis, k] = start + k - (size if start + k >= size else 0)


@kernel
def _spread(mesh: np.ndarray, points: np.ndarray, charges: np.ndarray, weights: np.ndarray, index: np.ndarray) -> None:
    for atom in range(len(points)):
        _stencil(weights, index, points[atom], mesh)
        for a in range(ORDER):
            for b in range(ORDER):
                row = mesh[index[0, a], index[1, b]]
                share = charges[atom] * weights[0, 0, a] * weights[0, 1, b]
                for c in range(ORDER):
                    row[index[2, 0] + np.uint64(c)] += share * weights[0, 2, c]


@kernel
def _gather(out: np.ndarray, mesh: np.ndarray, points: np.ndarray, weights: np.ndarray, index: np.ndarray) -> None:
    for atom in range(len(points)):
        _stencil(weights, index, points[atom], mesh)
        value = by_x = by_y = by_z = 0.0
        for a in range(ORDER):
            for b in range(ORDER):
                row = mesh[index[0, a], index[1, b]]
                along = slope = 0.0
                for c in range(ORDER):
                    along += row[index[2, 0] + np.uint64(c)] * weights[0, 2, c]
                    slope += row[index[2, 0] + np.uint64(c)] * weights[1, 2, c]
                value += weights[0, 0, a] * weights[0, 1, b] * along
                by_x += weights[1, 0, a] * weights[0, 1, b] * along
                by_y += weights[0, 0, a] * weights[1, 1, b] * along
                by_z += weights[0, 0, a] * weights[0, 1, b] * slope
        out[atom, 0], out[atom, 1], out[atom, 2], out[atom, 3] = value, by_x, by_y, by_z
