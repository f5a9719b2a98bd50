"""Writing an energy model as a `.yace` file, for PACE and LAMMPS."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np
import torch

from ...basis.coupling import Pattern, couplings
from ...basis.selection import Product, pattern_of
from ...irreps import SCALAR
from ...model.ace import ACE
from .pace import EMBEDDINGS, to_complex
from .yace_radial import YaceRadial, yace_radial

SPLINE_STEP = 0.0005
"""PACE interpolates its radial functions on a grid with this step, in Å."""


def write_yace(model: ACE, file: BinaryIO) -> float:
    """Write a model's energy to an open file, and return the relative error of the radial functions in it."""
    _require_expressible(model)
    model = deepcopy(model).to("cpu", torch.float64)
    radial = yace_radial(model)
    species = range(len(model.elements))
    expansions = model.heads["energy"].contraction.expansions
    constants = np.column_stack([expansion.weight.detach().numpy()[:, 0] for expansion in expansions])
    if constants[:, 1:].any():
        raise ValueError("a .yace file cannot hold this model: its densities have constant terms")

    lines = [f"elements: {_text(model.elements)}", f"E0: {_text(constants[:, 0])}", f"deltaSplineBins: {SPLINE_STEP}"]
    lines.append("embeddings:")
    lines += [f"  {i}: {_text(_embedding(model, i))}" for i in species]
    lines.append("bonds:")
    lines += [f"  [{i}, {j}]: {_text(radial.bonds[i, j] | _core(model, i, j))}" for i in species for j in species]
    lines.append("functions:")
    for i in species:
        lines.append(f"  {i}:")
        lines += [f"    - {_text(function)}" for function in _functions(model, radial, i)]
    file.write("\n".join([*lines, ""]).encode())
    return radial.error


def _require_expressible(model: ACE) -> None:
    embedding = model.tables.embedding
    if "energy" not in model.heads:
        reason = f"it holds energies, and this model predicts only {', '.join(model.heads)}"
    elif model.has_foreign_code:
        reason = "it holds no code, so it would leave out your terms, your subclass's methods and your hooks"
    elif model.long_range is not None:
        reason = "it has electrostatics, and PACE has nothing beyond the cutoff"
    elif model.config.element_groups:
        reason = "it has element_groups"
    elif model.layers is not None:
        reason = "it has learned layers"
    elif model.inputs:
        reason = f"it depends on {', '.join(model.inputs)}, which PACE does not know"
    elif embedding and embedding["kind"] != "finnis_sinclair":
        reason = f"its embedding is a {embedding['kind']} function, and PACE has only Finnis-Sinclair's"
    elif model.tables.merged and len(model.elements) > 1:
        reason = "its neighbours of all elements share one atomic base"
    else:
        return
    raise ValueError(f"a .yace file cannot hold this model: {reason}; use torchscript or pt2")


def _embedding(model: ACE, i: int) -> dict[str, Any]:
    part = model.tables.embedding
    core = model.tables.core or {}
    unshifted, shifted = EMBEDDINGS
    parameters = np.column_stack([part["weights"][i], part["exponents"][i]]) if part else np.ones((1, 2))
    return {
        "ndensity": len(parameters),
        "FS_parameters": parameters.ravel(),
        "npoti": shifted if part and part["shifted"][i] else unshifted,
        "rho_core_cutoff": core["limit"][i] if "limit" in core else 1e5,
        "drho_core_cutoff": core["limit_width"][i] if "limit" in core else 250.0,
    }


def _core(model: ACE, i: int, j: int) -> dict[str, Any]:
    core = model.tables.core
    if core is None:
        return {"prehc": 0.0, "lambdahc": 1.0}
    bond = {"prehc": core["strength"][i][j], "rcut_in": core["inner"][i][j], "dcut_in": core["inner_width"][i][j]}
    if core["kind"] == "zbl":
        return bond | {"lambdahc": 1.0, "dcut": core["taper"][i][j], "inner_cutoff_type": "zbl"}
    return bond | {"lambdahc": core["decay"][i][j]}


def _functions(model: ACE, radial: YaceRadial, centre: int) -> Iterator[dict[str, Any]]:
    """Yield the fields of each function of one central element, by increasing rank."""
    expansions = model.heads["energy"].contraction.expansions
    weights: dict[Product, dict[int, np.ndarray]] = defaultdict(dict)
    for p, expansion in enumerate(expansions):
        own = expansion.weight[centre].detach().numpy()
        for product, run in groupby(enumerate(expansion.products()), key=lambda item: item[1]):
            weights[product][p] = own[[index for index, _ in run]]

    def function(mus: list[int], ns: list[int], ls: list[int], ms: np.ndarray, ctildes: np.ndarray) -> dict[str, Any]:
        sizes = {"mu0": centre, "rank": len(mus), "ndensity": len(expansions), "num_ms_combs": len(ms)}
        return sizes | {"mus": mus, "ns": ns, "ls": ls, "ms_combs": ms.ravel(), "ctildes": ctildes.ravel()}

    pairs = np.zeros((len(model.elements), radial.s_waves.shape[-1], len(expansions)))
    higher = []
    for product, by_density in weights.items():
        copies = len(next(iter(by_density.values())))
        c = np.column_stack([by_density.get(p, np.zeros(copies)) for p in range(len(expansions))])
        if len(product) == 1:  # PACE's functions of rank 1 take the g_k themselves.
            pairs[product[0].element] += np.outer(radial.in_g(centre, product[0]), c[0])
        elif product and c.any():
            ms, coefficients = _complex_couplings(pattern_of(product))
            mus = [factor.element for factor in product]
            ns = [factor.n for factor in product]
            ls = [factor.l for factor in product]
            higher.append(function(mus, ns, ls, ms, coefficients @ c))
    for mu, k in np.ndindex(pairs.shape[:2]):
        yield function([mu], [k + 1], [0], np.zeros((1, 1), int), pairs[mu, k])
    yield from sorted(higher, key=lambda fields: fields["rank"])


@cache
def _complex_couplings(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Return the m of each term, and the coefficients (terms, copies) for which B = Σ coefficient Re Π A_m.

    A term and its complex conjugate, at -m, are given as one.
    """
    coupling = couplings(pattern, SCALAR)
    ls = np.array([group.irrep.l for group in pattern for _ in range(group.power)])
    tensor = np.zeros((coupling.copies, *(2 * ls + 1)), complex)
    tensor[(coupling.copy, *coupling.m[coupling.term].T)] = coupling.value
    for l in ls:
        tensor = np.tensordot(tensor, to_complex(l).conj(), (1, 1))

    ends = np.cumsum([group.power for group in pattern])[:-1]
    terms: dict[tuple[int, ...], Any] = defaultdict(float)
    for index in np.argwhere(np.abs(tensor).max(0) > 1e-13):
        ms = index - ls
        if ms.sum() == 0:  # The other terms cancel between the orders of equal factors.
            key = max(_sorted_within_groups(ms, ends), _sorted_within_groups(-ms, ends))
            terms[key] += tensor[:, *index].real
    return np.array(list(terms)), np.array(list(terms.values()))


def _sorted_within_groups(ms: np.ndarray, ends: np.ndarray) -> tuple[int, ...]:
    """Return one key for all the orders of the m of equal factors, whose groups are split at `ends`."""
    return tuple(int(m) for group in np.split(ms, ends) for m in sorted(group))


def _text(value: Any) -> str:
    """Return a value in YAML's flow style. Integers stay so, because LAMMPS aborts on `1.0` where it expects one."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic):
        return _text(value.tolist())
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_text, value)) + "]"
    return str(value)
