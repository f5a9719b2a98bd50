"""A model's radial functions in one of PACE's bases. The format takes no tables."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ...basis.selection import Factor
from ...model.ace import ACE
from ...nn.radial import of_pairs

TOLERANCE = 1e-10
"""The largest error of a projected function, relative to its largest value, that an export accepts."""

COUNTS = (16, 24, 32, 48, 64, 96, 128, 192, 256)
"""The numbers of PACE's functions g_k that are tried in turn, until the error is within the tolerance."""


class YaceRadial(NamedTuple):
    """A model's radial functions as PACE has them: R_nl = Σ_k radcoefficients[n - 1, l, k] g_k for each bond."""

    bonds: dict[tuple[int, int], dict[str, Any]]  # the radial fields of each bond
    s_waves: np.ndarray  # (centre, neighbour, n - 1, k): the functions with l = 0, in the g_k
    error: float  # the largest, relative to the function's largest value

    def in_g(self, centre: int, factor: Factor) -> np.ndarray:
        """Return the coefficients (k,) in the g_k of the radial function of a factor with l = 0."""
        return self.s_waves[centre, factor.element, factor.n - 1]


def yace_radial(model: ACE) -> YaceRadial:
    """Return the model's radial functions as they are if they came from PACE, and else projected onto its own."""
    part = model.tables.radial
    size = len(model.elements)
    if part["kind"] == "pace":
        coefficients = np.array(part["coefficients"])
        error = 0.0
        count = coefficients.shape[-1]
        s_waves = np.concatenate([coefficients[:, :, :, 0], np.tile(np.eye(count), (size, size, 1, 1))], axis=2)
    else:
        coefficients, error = _projected(model)
        count = coefficients.shape[-1]
        s_waves = coefficients[:, :, :, 0]
        # PACE evaluates every n with every l, so it is spared those that only pair terms use.
        n, l = _highest_in_products(model)
        coefficients = coefficients[:, :, :n, : l + 1]

    stated = [name for name in ("names", "scale", "taper", "inner", "inner_width", "fade") if name in part]
    bonds = {}
    for i, j in np.ndindex(size, size):
        own = {name: part[name][i][j] for name in stated}
        bonds[i, j] = {
            "nradmax": coefficients.shape[2],
            "lmax": coefficients.shape[3] - 1,
            "nradbasemax": count,
            "radbasename": own.get("names", "ChebPow"),
            "radparameters": [own.get("scale", 1.0)],
            "radcoefficients": coefficients[i, j],
            "rcut": np.broadcast_to(part["cutoff"], (size, size))[i, j],
            "dcut": own.get("taper", 0.01),
            "rcut_in": own.get("inner", 0.0),
            "dcut_in": own.get("inner_width", 1e-5),
            "inner_cutoff_type": "distance" if own.get("fade") else "density",
        }
    return YaceRadial(bonds, s_waves, error)


def _highest_in_products(model: ACE) -> tuple[int, int]:
    """Return the highest n and the highest l in the energy's products of two or more factors."""
    n, l = 1, 0
    for expansion in model.heads["energy"].contraction.expansions:
        for product in expansion.products():
            if len(product) > 1:
                n = max(n, *(factor.n for factor in product))
                l = max(l, *(factor.l for factor in product))
    return n, l


def _projected(model: ACE) -> tuple[np.ndarray, float]:
    """Return the coefficients (centre, neighbour, n - 1, l, k) in ChebPow with λ = 1, and their error.

    Its g_k = (1 - T_k(2 r/cutoff - 1))/2 are the polynomials in r that vanish at the cutoff, so smooth functions
    converge exponentially.
    """
    radial = model.atomic_base.radial
    size = len(model.elements)
    labels = sorted({(factor.n, factor.l) for factor in model.atomic_base.factors})
    angles = np.pi * (np.arange(4 * COUNTS[-1]) + 0.5) / (4 * COUNTS[-1])
    T = np.cos(np.outer(np.arange(1, COUNTS[-1] + 1), angles))

    highest_n, highest_l = np.max(labels, axis=0)
    values = np.zeros((size, size, highest_n, highest_l + 1, len(angles)))
    for i, j in np.ndindex(size, size):
        pair = torch.full((len(angles),), i), torch.full((len(angles),), j)
        R = radial(of_pairs(radial.cutoffs, *pair) * torch.from_numpy(np.cos(angles) + 1) / 2, *pair).numpy()
        for n, l in labels:
            values[i, j, n - 1, l] = R[:, radial.row(n, l)]

    for count in COUNTS:
        coefficients = -4 * values @ T[:count].T / len(angles)
        errors = np.abs(coefficients @ (1 - T[:count]) / 2 - values).max(-1)
        error = float((errors / np.abs(values).max(-1).clip(1e-300)).max())
        if error <= TOLERANCE:
            return coefficients, error
    raise ValueError(
        f"a .yace file cannot hold this model: with {count} of PACE's radial functions, its own are still off by "
        f"{error:.1e}, and the tolerance is {TOLERANCE:g}. They are too sharp, or not zero at the cutoff"
    )
