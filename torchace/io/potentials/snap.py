"""SNAP, from the `.snapcoeff` and `.snapparam` files of LAMMPS."""

from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import torch

from ...basis.selection import Factor
from ...nn.harmonics import SphericalHarmonics
from ...nn.moments import sphere_grid
from ...nn.radial_forms import hyperspherical
from .assembly import Base, Density, Potential, combined, constant, expand
from .fields import Fields, read_text, without_comments

OPTIONS = {"rcutfac", "twojmax", "rfac0", "rmin0", "switchflag", "bzeroflag", "quadraticflag", "bnormflag"}
"""The keywords of a parameter file that are read."""

IGNORED_OPTIONS = {"chunksize", "parallelthresh", "wselfallflag"}
"""These change the speed of LAMMPS, or only matter to chemical SNAP."""

FIXED_OPTIONS = {"chemflag": 0, "switchinnerflag": 0, "diagonalstyle": 3}
"""These are supported only with these values."""

MAX_TWOJMAX = 14
"""The highest 2j that a file may have."""


def read_snap(path: Path, parameters: Path | None = None) -> Potential:
    """Return the potential in a pair of files, of which the `parameters` have the other's name by default."""
    options = _read_options(parameters or path.with_suffix(".snapparam"))
    twojmax = options.integer("twojmax", high=MAX_TWOJMAX)
    quadratic = options.integer("quadraticflag", 0, high=1)
    subtract_lone = options.integer("bzeroflag", 1, high=1)
    normalise = options.integer("bnormflag", 0, high=1)
    triples = bispectrum_indices(twojmax)
    count = len(triples)
    quadratic_count = count * (count + 1) // 2 if quadratic else 0
    coefficient_path = path.with_suffix(".snapcoeff") if path.suffix == ".snapparam" else path
    names, radii, weights, coefficients = _read_coefficients(coefficient_path, 1 + count + quadratic_count)
    cutoffs = options.number("rcutfac", low=1e-3, high=100) * np.add.outer(radii, radii)
    radial = {
        "kind": "hyperspherical",
        "size": twojmax + 1,
        "cutoff": cutoffs.tolist(),
        "rfac0": options.number("rfac0", 0.99363, low=1e-3, high=1),
        "rmin0": options.number("rmin0", 0.0, high=0.99 * cutoffs.min()),
        "switch": bool(options.integer("switchflag", 1, high=1)),
        "weight": [weights] * len(names),
    }

    components = []
    for triple in triples:
        lone = 1 if normalise else triple[2] + 1  # The component of an atom without neighbours.
        shift = -lone if subtract_lone else 0
        components.append(combined([(lone, bispectrum(*triple)), (shift, constant(1.0))]))
    linear = [combined(zip(beta, [constant(1.0), *components], strict=False)) for beta in coefficients]
    if not quadratic:
        return Potential(names, [[density] for density in linear], radial, merged=True)

    alpha = np.zeros((len(names), count, count))
    row, column = np.triu_indices(count)
    alpha[:, row, column] = alpha[:, column, row] = np.array(coefficients)[:, 1 + count :]
    embedding = {"kind": "quadratic", "alpha": alpha.tolist()}
    return Potential(names, [[density, *components] for density in linear], radial, embedding, merged=True)


def bispectrum_indices(twojmax: int) -> list[tuple[int, int, int]]:
    """Return (2 j1, 2 j2, 2 j) of each component, in the order of LAMMPS."""
    triples = []
    for a in range(twojmax + 1):
        for b in range(a + 1):
            triples += [(a, b, c) for c in range(a - b, min(twojmax, a + b) + 1, 2) if c >= a]
    return triples


@cache
def bispectrum(*degrees: int) -> Density:
    """Return the bispectrum component of the degrees (2 j1, 2 j2, 2 j), divided by 2j + 1.

    That is the mean of f_N1 f_N2 f_N over the 3-sphere, where f_N = Σ_lm A_Nlm Z_Nlm / (N + 1). SNAP's density has the
    atom itself at the pole, which adds N + 1 to A_N00. That brings in the lower orders.
    """
    total = sum(degrees)
    size = max(degrees) + 1
    directions, direction_weights = sphere_grid(total)
    theta = np.pi * np.arange(1, total // 2 + 2) / (total // 2 + 2)  # Gauss's rule for the weight sin² θ
    weights = np.outer(np.sin(theta) ** 2 / np.sum(np.sin(theta) ** 2), direction_weights)
    R = hyperspherical(torch.from_numpy(np.cos(theta)), torch.from_numpy(np.sin(theta)), size).numpy()
    Y = SphericalHarmonics(size - 1)(torch.from_numpy(directions)).numpy()
    shells = {N: [Factor.plain(l, 0, N - l + 1) for l in range(N + 1)] for N in degrees}

    def field(N: int, A: Base) -> np.ndarray:
        angular = np.stack([A[f] @ Y[:, f.l**2 : (f.l + 1) ** 2].T for f in shells[N]], axis=1)
        radial = R[N * (N + 1) // 2 :][: N + 1]
        return radial.T @ angular / (N + 1) + radial[0][:, None]

    def component(A: Base) -> np.ndarray:
        fields = {N: field(N, A) for N in shells}
        return np.einsum("stp,stp,stp,tp->s", *(fields[N] for N in degrees), weights)[:, None]

    products: list[tuple[Factor, ...]] = []
    for triple in product(*(shells[N] for N in degrees)):
        for order in range(4):
            products += combinations(triple, order)
    return expand(component, products, "SNAP")[0]


def _read_options(path: Path) -> Fields:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give SNAP's parameter file with --parameters")
    lines = [line.split() for line in without_comments(read_text(path))]
    options = Fields(path, {name: " ".join(words) for name, *words in lines})
    for name in options.values:
        if name in OPTIONS or name in IGNORED_OPTIONS:
            continue
        if name not in FIXED_OPTIONS or options.integer(name) != FIXED_OPTIONS[name]:
            raise options.error(name[:40], "is not supported")
    return options


def _read_coefficients(path: Path, expected: int) -> tuple[list[str], list[float], list[float], list[np.ndarray]]:
    """Return the name, the radius, the weight and the `expected` coefficients of each element, as four lists."""
    words = " ".join(without_comments(read_text(path))).split()
    header = Fields(path, dict(zip(("nelem", "ncoeff"), words, strict=False)))
    elements = header.integer("nelem", low=1, high=118)
    if header.integer("ncoeff") != expected:
        raise header.error("ncoeff", f"is {words[1]}, but twojmax and quadraticflag in the parameters need {expected}")

    names, radii, weights, coefficients = [], [], [], []
    block_size = 3 + expected
    for k in range(elements):
        start = 2 + k * block_size
        # The last element takes all that is left, so that surplus numbers are an error.
        block = words[start : start + block_size] if k < elements - 1 else words[start:]
        fields = dict(zip(("element", "radius", "weight"), block, strict=False)) | {"coefficients": block[3:]}
        element = Fields(f"{path}, element {k}", fields)
        names.append(element.get("element"))
        radii.append(element.number("radius", low=1e-3, high=100))
        weights.append(element.number("weight"))
        coefficients.append(element.array("coefficients", expected))
    return names, radii, weights, coefficients
