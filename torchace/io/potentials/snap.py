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
HARMLESS = {"chunksize", "parallelthresh", "wselfallflag"}
"""These change the speed of LAMMPS, or only matter to chemical SNAP."""
ONLY_VALUES = {"chemflag": 0, "switchinnerflag": 0, "diagonalstyle": 3}

MAX_TWOJMAX = 14


def read_snap(path: Path, parameters: Path | None = None) -> Potential:
    options = _read_options(parameters or path.with_suffix(".snapparam"))
    twojmax, quadratic = options.integer("twojmax", high=MAX_TWOJMAX), options.integer("quadraticflag", 0, high=1)
    subtract, normalise = options.integer("bzeroflag", 1, high=1), options.integer("bnormflag", 0, high=1)
    triples = bispectrum_indices(twojmax)
    count = len(triples)
    names, radii, weights, coefficients = _read_coefficients(
        path.with_suffix(".snapcoeff") if path.suffix == ".snapparam" else path,
        1 + count + quadratic * count * (count + 1) // 2,
    )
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
        components.append(combined([(lone, bispectrum(*triple)), (-lone * subtract, constant(1.0))]))
    linear = [combined(zip(beta, [constant(1.0), *components], strict=False)) for beta in coefficients]
    if not quadratic:
        return Potential(names, [[density] for density in linear], radial, merged=True)

    alpha, (row, column) = np.zeros((len(names), count, count)), np.triu_indices(count)
    alpha[:, row, column] = alpha[:, column, row] = np.array(coefficients)[:, 1 + count :]
    embedding = {"kind": "quadratic", "alpha": alpha.tolist()}
    return Potential(names, [[density, *components] for density in linear], radial, embedding, merged=True)


def bispectrum_indices(twojmax: int) -> list[tuple[int, int, int]]:
    """(2 j1, 2 j2, 2 j) of each component, in the order of LAMMPS."""
    span = range(twojmax + 1)
    return [(a, b, c) for a in span for b in range(a + 1) for c in range(a - b, min(twojmax, a + b) + 1, 2) if c >= a]


@cache
def bispectrum(*degrees: int) -> Density:
    """A component over 2j + 1: the mean of f_N1 f_N2 f_N over the 3-sphere, where f_N = Σ_lm A_Nlm Z_Nlm / (N + 1).

    SNAP's density has the atom itself at the pole, which adds N + 1 to A_N00. That brings in the lower orders.
    """
    total, size = sum(degrees), max(degrees) + 1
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

    triples = product(*(shells[N] for N in degrees))
    return expand(component, (p for triple in triples for k in range(4) for p in combinations(triple, k)), "SNAP")[0]


def _read_options(path: Path) -> Fields:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; give SNAP's parameter file with --parameters")
    options = Fields(path, {line.split()[0]: " ".join(line.split()[1:]) for line in without_comments(read_text(path))})
    for name in options.values:
        if name not in OPTIONS | HARMLESS and (name not in ONLY_VALUES or options.integer(name) != ONLY_VALUES[name]):
            raise options.error(name[:40], "is not supported")
    return options


def _read_coefficients(path: Path, expected: int) -> tuple[list[str], list[float], list[float], list[np.ndarray]]:
    words = " ".join(without_comments(read_text(path))).split()
    header = Fields(path, dict(zip(("nelem", "ncoeff"), words, strict=False)))
    elements = header.integer("nelem", low=1, high=118)
    if header.integer("ncoeff") != expected:
        raise header.error("ncoeff", f"is {words[1]}, but twojmax and quadraticflag in the parameters need {expected}")

    names, radii, weights, coefficients = [], [], [], []
    for k in range(elements):
        block = words[2 + k * (expected + 3) :][: expected + 3 if k < elements - 1 else None]
        fields = dict(zip(("element", "radius", "weight"), block, strict=False)) | {"coefficients": block[3:]}
        element = Fields(f"{path}, element {k}", fields)
        names.append(element.get("element"))
        radii.append(element.number("radius", low=1e-3, high=100))
        weights.append(element.number("weight"))
        coefficients.append(element.array("coefficients", expected))
    return names, radii, weights, coefficients
