"""Tensor powers of a unit vector in spherical harmonics (Appendix A of the paper)."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from .harmonics import SphericalHarmonics


@cache
def sphere_grid(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return directions (points, 3) and weights that give the mean over the sphere of polynomials up to `degree`."""
    z, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    z, phi = (grid.ravel() for grid in np.meshgrid(z, 2 * np.pi * np.arange(degree + 1) / (degree + 1)))
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z])
    return points, np.tile(weights, degree + 1) / (2 * (degree + 1))


@cache
def monomial_in_harmonics(a: int, b: int, c: int) -> np.ndarray:
    """Return X such that x^a y^b z^c = X @ Y on the unit sphere, with Y up to l = a + b + c."""
    points, weights = sphere_grid(2 * (a + b + c))
    monomial = np.prod(points ** (a, b, c), axis=1)
    Y = SphericalHarmonics(a + b + c)(torch.from_numpy(points)).numpy()
    X = (weights * monomial) @ Y
    return np.where(np.abs(X) > 1e-15, X, 0.0)


def cartesian_to_spherical(order: int) -> Tensor:
    """Return the X (3, ..., 3, (order + 1)²) for which r̂ ⊗ ... ⊗ r̂ = X @ SphericalHarmonics(order)(r).

    It turns an atomic base into the moment tensors of an MTP.

    Args:
        order: The number of factors r̂, from 0 to 12.
    """
    if not 0 <= order <= 12:
        raise ValueError(f"order is {order}; expected 0 to 12, beyond which X has billions of entries")
    shape = (3,) * order
    rows = [monomial_in_harmonics(axes.count(0), axes.count(1), axes.count(2)) for axes in np.ndindex(shape)]
    return torch.from_numpy(np.reshape(rows, (*shape, -1)))
