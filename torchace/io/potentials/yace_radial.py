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


class Radial(NamedTuple):
    bonds: dict[tuple[int, int], dict[str, Any]]  # the radial fields of each bond
    s_waves: np.ndarray  # (centre, neighbour, n - 1, k): the functions with l = 0, in the g_k
    error: float

    def in_g(self, centre: int, factor: Factor) -> np.ndarray:
        return self.s_waves[centre, factor.element, factor.n - 1]


def yace_radial(model: ACE) -> Radial:
    part, size = model.tables.radial, len(model.elements)
    if part["kind"] == "pace":
        coefficients, error = np.array(part["coefficients"]), 0.0
        count = coefficients.shape[-1]
        s_waves = np.concatenate([coefficients[:, :, :, 0], np.tile(np.eye(count), (size, size, 1, 1))], axis=2)
    else:
        coefficients, error = _projected(model)
        count, s_waves = coefficients.shape[-1], coefficients[:, :, :, 0]
        # PACE evaluates every n with every l, so it is spared those that only pair terms use.
        products = (p for e in model.heads["energy"].contraction.expansions for p in e.products() if len(p) > 1)
        n, l = np.max([(1, 0), *{(factor.n, factor.l) for product in products for factor in product}], axis=0)
        coefficients = coefficients[:, :, :n, : l + 1]

    bonds = {}
    for i, j in np.ndindex(size, size):
        own = {
            name: part[name][i][j]
            for name in ("names", "scale", "taper", "inner", "inner_width", "fade")
            if name in part
        }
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
    return Radial(bonds, s_waves, error)


def _projected(model: ACE) -> tuple[np.ndarray, float]:
    """(centre, neighbour, n - 1, l, k) in ChebPow with λ = 1, g_k = (1 - T_k(2 r/cutoff - 1))/2, and the error.

    These are the polynomials in r that vanish at the cutoff, so smooth functions converge exponentially.
    """
    radial, size = model.atomic_base.radial, len(model.elements)
    labels = sorted({(factor.n, factor.l) for factor in model.atomic_base.factors})
    angles = np.pi * (np.arange(4 * COUNTS[-1]) + 0.5) / (4 * COUNTS[-1])
    T = np.cos(np.outer(np.arange(1, COUNTS[-1] + 1), angles))

    values = np.zeros((size, size, *np.add(np.max(labels, axis=0), (0, 1)), len(angles)))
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
