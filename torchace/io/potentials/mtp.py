"""Moment tensor potentials, from the `.mtp` files of MLIP-2."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from ...basis.selection import Factor
from ...nn.moments import monomial_in_harmonics
from .assembly import Base, Potential, combined, constant, expand
from .fields import Fields, read_text, without_comments

Signature = tuple[tuple[int, int], ...]
"""The (radial function, rank) of the moment tensors in a contraction, sorted."""

MAX_RANK = 14
"""The highest rank of a moment tensor that a file may have."""

MAX_ORDER = 14
"""The most moment tensors in one contraction."""


def read_mtp(path: Path) -> Potential:
    """Return the potential in an `.mtp` file."""
    file = _read_fields(path)
    species = file.integer("species_count", low=1, high=118)
    functions = file.integer("radial_funcs_count", low=1)
    file.choice("radial_basis_type", ("RBChebyshev",))
    shape = functions, 1, file.integer("radial_basis_size", low=1, high=400)
    coefficients = [[file.array(f"{i}-{j}", *shape) for j in range(species)] for i in range(species)]
    cutoff = file.number("max_dist", low=0.1, high=100)
    radial = {
        "kind": "mtp",
        "cutoff": cutoff,
        "min_dist": file.number("min_dist", high=0.99 * cutoff),
        "coefficients": (file.number("scaling", 1.0) * np.array(coefficients)).tolist(),
    }

    moments = file.integer("alpha_moments_count", low=1, high=1e6)
    # A row of `basic` is (μ, a, b, c), for the moment Σ_j R_μ x^a y^b z^c of the unit vectors.
    # A row of `times` is (p, q, multiplicity, k), for M[k] += multiplicity M[p] M[q].
    basic = file.integers("alpha_index_basic", file.integer("alpha_index_basic_count", low=1, high=moments), 4)
    times = file.integers("alpha_index_times", file.integer("alpha_index_times_count"), 4, low=-1e9)
    scalars = file.integers("alpha_moment_mapping", file.integer("alpha_scalar_moments"), high=moments - 1)
    if (basic[:, 0] >= functions).any() or (basic[:, 1:].sum(1) > MAX_RANK).any():
        raise file.error("alpha_index_basic", f"names a radial function that is missing, or a rank beyond {MAX_RANK}")
    signatures = _signatures(file, basic, times, moments)

    groups = defaultdict(list)
    for scalar, coefficient in zip(scalars.tolist(), file.array("moment_coeffs", len(scalars)), strict=True):
        if scalar not in signatures:
            raise file.error("alpha_moment_mapping", f"names moment {scalar}, which is never computed")
        groups[signatures[scalar]].append((scalar, coefficient))
    terms = []
    for signature, group in groups.items():
        # A tensor of rank ν holds the harmonics l = ν, ν - 2, ...
        choices = [[Factor.plain(l, 0, mu + 1) for l in range(rank % 2, rank + 1, 2)] for mu, rank in signature]
        evaluate = partial(_evaluate, basic, _steps_to(times, [scalar for scalar, _ in group]), group)
        terms.append((1.0, expand(evaluate, product(*choices), f"{path}, 'alpha_index_times'")[0]))
    density = combined(terms)
    densities = [[density | constant(reference)] for reference in file.array("species_coeffs", species)]
    return Potential(None, densities, radial, merged=True)


def _read_fields(path: Path) -> Fields:
    lines = without_comments(read_text(path))
    values = {}
    block = None  # the pair of species, such as "0-1", whose radial coefficients are being read
    if lines[:1] != ["MTP"]:
        raise ValueError(f"{path}: the first line must be 'MTP'")
    for line in lines[1:]:
        name, equals, value = (part.strip() for part in line.partition("="))
        if line.count("{") != line.count("}"):
            raise ValueError(f"{path}: '{name if equals else block}' is cut short")
        if equals:
            values[name] = value
            block = None
        elif re.fullmatch(r"\d+-\d+", line):
            block = line
            values[block] = ""
        elif block:
            values[block] += " " + line
        elif line != "radial_coeffs":
            raise ValueError(f"{path}: '{line[:40]}' is not a field of MLIP-2")
    return Fields(path, values)


def _signatures(file: Fields, basic: np.ndarray, times: np.ndarray, moments: int) -> dict[int, Signature]:
    """Return the signature of every moment that is computed. All products that add to one must have the same."""
    signatures: dict[int, Signature] = {k: ((mu, sum(powers)),) for k, (mu, *powers) in enumerate(basic.tolist())}
    for p, q, _, k in times.tolist():
        joint = tuple(sorted(signatures[p] + signatures[q])) if p in signatures and q in signatures else ()
        if not 0 < len(joint) <= MAX_ORDER or not 0 <= k < moments or signatures.setdefault(k, joint) != joint:
            raise file.error("alpha_index_times", f"has the impossible product of moments {p} and {q} into {k}")
    return signatures


def _steps_to(times: np.ndarray, scalars: Sequence[int]) -> list[list[int]]:
    """Return the rows of `times` that these scalar moments need, in order."""
    needed = set(scalars)
    steps = []
    for p, q, multiplicity, k in times[::-1].tolist():
        if k in needed:
            needed.update((p, q))
            steps.append([p, q, multiplicity, k])
    return steps[::-1]


def _evaluate(basic: np.ndarray, steps: Sequence[list[int]], group: Sequence[tuple[int, float]], A: Base) -> np.ndarray:
    """Return Σ coefficient M[scalar] over the group, as (samples, 1), computed as MLIP does."""
    M: dict[int, np.ndarray | int] = defaultdict(int)
    for k, (mu, *powers) in enumerate(basic.tolist()):
        X = monomial_in_harmonics(*powers)
        M[k] = sum(A[f] @ X[f.l**2 : (f.l + 1) ** 2] for f in A if f.n == mu + 1 and f.l <= sum(powers))
    for p, q, multiplicity, k in steps:
        M[k] = M[k] + multiplicity * M[p] * M[q]
    return np.sum([coefficient * M[scalar] for scalar, coefficient in group], axis=0)[:, None]
