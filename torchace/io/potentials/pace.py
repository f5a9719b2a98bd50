"""PACE's potentials: polynomials in complex harmonics, with an embedding and a core for each element."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ...basis.selection import Factor
from ...model.parts import Part
from ...nn.radial_forms import PACE_BASES
from .assembly import Base, Density, Potential, combined, constant, expand
from .fields import Fields

EMBEDDINGS = ("FinnisSinclair", "FinnisSinclairShiftedScaled")
"""PACE's names of the embedding, without and with the shift."""

# The highest l, the most radial functions and the most factors in a product that a file may have.
MAX_L = 20
MAX_N = 400
MAX_RANK = 12


@cache
def to_complex(l: int) -> np.ndarray:
    """Return U such that U @ our harmonics are complex ones with Condon and Shortley's phase, both ordered by m.

    Their polar axis is y instead of z. That is a rotation, which no invariant notices.
    """
    U = np.zeros((2 * l + 1, 2 * l + 1), complex)
    U[l, l] = 1
    for m in range(1, l + 1):
        U[l - m, [l + m, l - m]] = np.array([1, -1j]) / np.sqrt(2)
        U[l + m] = (-1) ** m * U[l - m].conj()
    return U


def pace_potential(file: Fields) -> Potential:
    """Return the potential that the fields of a `.yace` file define."""
    names = file.get("elements")
    if not isinstance(names, list) or not names:
        raise file.error("elements", "must be a list of chemical symbols")
    species = range(len(names))
    bonds = [[file.part("bonds").part((i, j)) for j in species] for i in species]
    embeddings = [file.part("embeddings").part(i) for i in species]
    counts = [embedding.integer("ndensity", low=1, high=100) for embedding in embeddings]
    radial = _radial(bonds)

    densities = []
    for i, reference in enumerate(file.array("E0", len(names), default=[0] * len(names))):
        functions = file.part("functions").get(i)
        if not isinstance(functions, list):
            raise file.part("functions").error(i, "must be a list of functions")
        listed = [Fields(f"{file.where}, function {k} of {names[i]}", function) for k, function in enumerate(functions)]
        for function in listed:
            if (function.integer("mu0", i), function.integer("ndensity", counts[i])) != (i, counts[i]):
                raise function.error("mu0", "or 'ndensity' is not that of the element that it is listed under")
        found = _densities(listed, bonds[i], counts[i], len(radial["coefficients"][0][0]))
        padding: list[Density] = [{} for _ in range(max(counts) - counts[i])]
        densities.append([found[0] | constant(reference), *found[1:], *padding])
    return Potential(list(map(str, names)), densities, radial, _embedding(embeddings, counts), _core(bonds, embeddings))


def _matrix(bonds: Sequence[Sequence[Fields]], name: str, default: float | None = None, **limits: float) -> Any:
    """Return one number of each bond, as nested lists over [centre, neighbour]."""
    return [[bond.number(name, default, **limits) for bond in row] for row in bonds]


def _inner_cutoff_types(bonds: Sequence[Sequence[Fields]]) -> list[list[str]]:
    options = "density", "distance", "zbl"
    return [[bond.choice("inner_cutoff_type", options, "density") for bond in row] for row in bonds]


def _cutoffs(bonds: Sequence[Sequence[Fields]]) -> Part:
    """Return the outer and inner cutoffs, which the radial functions and the core share."""
    kinds = _inner_cutoff_types(bonds)
    return {
        "cutoff": _matrix(bonds, "rcut", low=0.1, high=100),
        "inner": _matrix(bonds, "rcut_in", 0.0, low=0),
        "inner_width": _matrix(bonds, "dcut_in", 1e-5, low=0),
        "fade": [[float(kind == "distance") for kind in row] for row in kinds],
    }


def _shape(bond: Fields) -> tuple[int, int, int]:
    """Return the shape of a bond's radial coefficients: how many n, l and g_k it has."""
    return (
        bond.integer("nradmax", high=MAX_N),
        bond.integer("lmax", high=MAX_L) + 1,
        bond.integer("nradbasemax", high=MAX_N),
    )


def _radial(bonds: Sequence[Sequence[Fields]]) -> Part:
    shapes = np.array([[_shape(bond) for bond in row] for row in bonds])
    coefficients = np.zeros((len(bonds), len(bonds), *np.maximum(shapes.max((0, 1)), 1)))
    for i, j in np.ndindex(len(bonds), len(bonds)):
        n, l, k = shapes[i, j]
        coefficients[i, j, :n, :l, :k] = bonds[i][j].array("radcoefficients", n, l, k)
    names = [[bond.choice("radbasename", PACE_BASES) for bond in row] for row in bonds]

    def scale(bond: Fields, name: str) -> float:
        if name in ("SBessel", "ChebLinear"):  # These have no parameter.
            return 1.0
        return bond.array("radparameters", 1, low=1e-6, high=500)[0]

    return _cutoffs(bonds) | {
        "kind": "pace",
        "coefficients": coefficients.tolist(),
        "names": names,
        "scale": [[scale(bond, names[i][j]) for j, bond in enumerate(row)] for i, row in enumerate(bonds)],
        "taper": _matrix(bonds, "dcut", low=0),
    }


def _embedding(embeddings: Sequence[Fields], counts: Sequence[int]) -> Part | None:
    parameters = np.tile([0.0, 1.0], (len(counts), max(counts), 1))
    for embedding, count, own in zip(embeddings, counts, parameters, strict=True):
        stated = embedding.array("FS_parameters", -1, 2)
        if len(stated) < count or not ((stated[:count, 1] > 0) & (stated[:count, 1] <= 10)).all():
            raise embedding.error(
                "FS_parameters", f"needs a weight and an exponent above 0 and up to 10 for {count} densities"
            )
        own[:count] = stated[:count]
    shifted = [embedding.choice("npoti", EMBEDDINGS) == EMBEDDINGS[1] for embedding in embeddings]
    if max(counts) == 1 and (parameters == 1).all():
        return None
    weights, exponents = parameters.transpose(2, 0, 1).tolist()
    return {"kind": "finnis_sinclair", "weights": weights, "exponents": exponents, "shifted": shifted}


def _core(bonds: Sequence[Sequence[Fields]], embeddings: Sequence[Fields]) -> Part | None:
    kinds = {kind for row in _inner_cutoff_types(bonds) for kind in row}
    core = _cutoffs(bonds)
    core["strength"] = _matrix(bonds, "prehc", 0.0)
    if len(kinds) > 1:
        raise bonds[0][0].error(
            "inner_cutoff_type", f"must be the same for all bonds, but is {' and '.join(sorted(kinds))}"
        )
    if kinds == {"zbl"}:
        del core["fade"]
        return core | {"kind": "zbl", "taper": _matrix(bonds, "dcut", low=0)}
    limit = [embedding.number("rho_core_cutoff") for embedding in embeddings]
    width = [embedding.number("drho_core_cutoff", low=0) for embedding in embeddings]
    # Without repulsion the switch is still there, and scales the energy if it starts below zero.
    if not np.any(core["strength"]) and np.greater_equal(limit, width).all():
        return None
    return core | {"kind": "density", "decay": _matrix(bonds, "lambdahc", 1.0), "limit": limit, "limit_width": width}


def _densities(functions: Sequence[Fields], bonds: Sequence[Fields], count: int, mixed: int) -> list[Density]:
    """Return one element's `count` densities.

    Functions of the same factors go together, since only their sum need be invariant. A function of rank 1 takes the
    g_k themselves, which follow the `mixed` functions R_nl in our numbering.
    """
    shapes = [_shape(bond) for bond in bonds]
    groups = defaultdict(list)
    for function in functions:
        rank = function.integer("rank", low=1, high=MAX_RANK)
        terms = function.integer("num_ms_combs")
        mus = function.integers("mus", rank, high=len(bonds) - 1)
        ns = function.integers("ns", rank, low=1)
        ls = function.integers("ls", rank, high=0 if rank == 1 else MAX_L)
        ms = function.integers("ms_combs", terms, rank, low=-MAX_L)
        for mu, n, l in zip(mus, ns, ls, strict=True):
            n_count, l_count, g_count = shapes[mu]
            if n > (g_count if rank == 1 else n_count) or l >= l_count:
                raise function.error("ns", "or 'ls' names a radial function that its bond does not have")
        if (np.abs(ms) > ls).any():
            raise function.error("ms_combs", "has an m beyond its l")
        our_ns = ns + mixed if rank == 1 else ns
        factors = [Factor.plain(int(l), int(mu), int(n)) for l, mu, n in zip(ls, mus, our_ns, strict=True)]
        groups[tuple(sorted(factors))].append((function, factors, ms + ls, function.array("ctildes", terms, count)))

    expanded = []
    for product, group in groups.items():
        first_function = group[0][0]
        expanded.append(expand(partial(_evaluate, group), [product], f"{first_function.where}, 'ctildes'"))
    return [combined((1.0, densities[p]) for densities in expanded) for p in range(count)]


def _evaluate(group: Sequence[tuple[Fields, list[Factor], np.ndarray, np.ndarray]], A: Base) -> np.ndarray:
    """Return Σ ctilde Re Π A_m over the group's terms, in complex harmonics, as (samples, densities)."""
    values = []
    for _, factors, ms, ctildes in group:
        columns = [(A[factor] @ to_complex(factor.l).T)[:, m] for factor, m in zip(factors, ms.T, strict=True)]
        values.append(np.prod(columns, axis=0).real @ ctildes)
    return np.sum(values, axis=0)
