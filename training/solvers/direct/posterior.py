"""Bayesian linear regression for given prior widths and noise levels, by orthogonal factorisation.

With Z = X · widths / noise and z = y / noise, it minimises |Z u - z|² + |u|², and the coefficients are widths · u.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtpmqrt, dtpqrt, dtrtri

from .rows import BLOCK, Rows, absorb

SAMPLES = 16
"""A model keeps this many samples of its posterior."""


class Solution(NamedTuple):
    """The posterior of one problem, with what the evidence and the cross-validation need of it."""

    u: np.ndarray  # (columns,): the coefficients in units of their prior widths
    determined: np.ndarray  # (columns,): from 0 where the prior decides a coefficient to 1 where the data do
    misfit: np.ndarray  # (targets,): |Z u - z|²
    freedom: np.ndarray  # (targets,): the number of rows less the parameters that they determine
    log_determinant: float  # of R
    samples: np.ndarray  # (columns, SAMPLES): of u, less its mean
    factor: np.ndarray  # triangular: R⁻¹ of `_by_columns`, or R of `_by_rows`
    residuals: np.ndarray | None  # (rows,): Z u - z, from `_by_rows` alone
    log_noise: float = 0.0  # Σ log(√(2π) noise) over the rows

    @property
    def log_evidence(self) -> float:
        """The logarithm of the probability of the labels, given the widths and the noise levels."""
        return float(-(self.misfit.sum() + self.u @ self.u) / 2 - self.log_determinant - self.log_noise)


def posterior(data: Sequence[Rows], widths: np.ndarray, noise: np.ndarray) -> Solution:
    """Return the posterior, at a cost that is cubic in the number of rows or of columns, whichever is smaller.

    Args:
        data: The rows of each target.
        widths: The standard deviation of each coefficient's prior.
        noise: The standard deviation of each target's rows.
    """
    counts = np.array([rows.count for rows in data])
    solve = _by_rows if counts.sum() < len(widths) else _by_columns
    normal = np.random.default_rng(0).normal(size=(len(widths), SAMPLES))
    found = solve(data, np.append(widths, 1.0) / noise[:, None], normal)
    return found._replace(log_noise=counts @ np.log(noise * np.sqrt(2 * np.pi)))


def covariance_times(
    solution: Solution, data: Sequence[Rows], widths: np.ndarray, noise: np.ndarray, X: np.ndarray
) -> np.ndarray:
    """Return the covariance of the coefficients times Xᵀ, for a `solution` and the arguments that `posterior` had."""
    scaled = (X * widths).T
    if solution.residuals is None:
        return widths[:, None] * (solution.factor @ (solution.factor.T @ scaled))
    Z = np.vstack([rows.matrix()[:, :-1] * (widths / level) for rows, level in zip(data, noise, strict=True)])
    V = solve_triangular(solution.factor, Z, trans="T", overwrite_b=True, check_finite=False)
    return widths[:, None] * (scaled - V.T @ (V @ scaled))


def _by_columns(data: Sequence[Rows], scales: np.ndarray, normal: np.ndarray) -> Solution:
    """Solve in the primal form: RᵀR = ZᵀZ + 1 is the inverse of the covariance of u."""
    R = np.eye(scales.shape[1], order="F")
    for rows, scale in zip(data, scales, strict=True):
        R = absorb(R, rows.matrix() * scale, rows.triangular)
    projected = R[:-1, -1].copy()
    R = np.asfortranarray(R[:-1, :-1])
    u = solve_triangular(R, projected, check_finite=False)
    log_determinant = np.log(np.abs(R.diagonal())).sum()
    inverse = dtrtri(R, overwrite_c=True)[0]
    determined = 1 - _squares(inverse, axis=1)

    misfit, used = np.zeros((2, len(data)))
    largest = np.argmax([rows.count for rows in data])
    for k, (rows, scale) in enumerate(zip(data, scales, strict=True)):
        misfit[k] = np.square(rows.matrix() @ (np.append(u, -1.0) * scale)).sum()
        if k != largest:
            used[k] = np.square(dtrmm(1.0, inverse, (rows.matrix() * scale)[:, :-1], side=1)).sum()
    used[largest] = determined.sum() - used.sum()
    freedom = [rows.count for rows in data] - used
    return Solution(u, determined, misfit, freedom, log_determinant, inverse @ normal, inverse, None)


def _by_rows(data: Sequence[Rows], scales: np.ndarray, normal: np.ndarray) -> Solution:
    """Solve in the dual form: RᵀR = Z Zᵀ + 1 is the covariance of z, from the QR factors of [1; Zᵀ]."""
    augmented = np.vstack([rows.matrix() * scale for rows, scale in zip(data, scales, strict=True)])
    Z, z = augmented[:, :-1], augmented[:, -1]
    R, *Q, _ = dtpqrt(0, min(BLOCK, len(z)), np.eye(len(z), order="F"), Z.T, overwrite_a=True)
    whitened = solve_triangular(R, augmented, trans="T", overwrite_b=True, check_finite=False)
    V, v = whitened[:, :-1], whitened[:, -1]
    # Vᵀv is u as well, but its rounding errors would come back in Z u with the square of the condition number.
    # The other columns of Q have the covariance 1 - VᵀV, which is the posterior's.
    upper, lower, _ = dtpmqrt(0, *Q, np.pad(v[:, None], [(0, 0), (0, SAMPLES)]), np.pad(normal, [(0, 0), (1, 0)]))
    residual, u = upper[:, 0], lower[:, 0]
    determined = _squares(V, axis=0)
    log_determinant = np.log(np.abs(R.diagonal())).sum()

    target = np.repeat(np.arange(len(data)), [rows.count for rows in data])
    if len(data) == 1:  # Spares the inverse.
        freedom = np.array([len(z) - determined.sum()])
    else:
        freedom = np.bincount(target, _squares(dtrtri(R)[0], axis=1))
    misfit = np.bincount(target, residual**2)
    return Solution(u, determined, misfit, freedom, log_determinant, lower[:, 1:], R, -residual)


def _squares(matrix: np.ndarray, axis: int) -> np.ndarray:
    return np.einsum("ij,ij->i" if axis else "ij,ij->j", matrix, matrix)
