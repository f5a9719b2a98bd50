"""Some expansions with fixed coefficients, laid out for the fused kernel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...kernels.backend import array, indices
from ...kernels.fused import Centre, Pooling
from ...kernels.polynomial import compile_program
from ...kernels.radial import RadialForms
from ...nn import OneParticleBasis
from ...nn.expansion import Expansion


class Layout(NamedTuple):
    """The polynomials Σ c Π A of some expansions, with the tables that the fused kernel needs for each element."""

    folded: Sequence[Tensor]  # the coefficients that it was made from
    centres: list[Centre]  # for each element
    constants: np.ndarray  # (elements,): of the first output. Reference energies stay out of the kernel, in float64.


def lay_out(base: OneParticleBasis, expansions: Sequence[Expansion], folded: Sequence[Tensor], dtype: Any) -> Layout:
    """Return the kernel's tables for expansions with these `folded` coefficients, in this NumPy dtype."""
    width = max(expansion.monomials.shape[1] for expansion in expansions)
    first_output = np.cumsum([0, *(expansion.irrep.dim for expansion in expansions)])
    outputs = int(first_output[-1])
    output = np.concatenate([array(e.component) + first for e, first in zip(expansions, first_output, strict=False)])
    monomials = np.vstack([np.pad(array(e.monomials), [(0, 0), (0, width - e.monomials.shape[1])]) for e in expansions])
    coefficients = np.hstack([array(part) for part in folded], dtype=float)
    is_constant = (output == 0) & ~monomials.any(1)
    centres = []
    for element, c in enumerate(coefficients):
        used = (c != 0) & ~is_constant
        centres.append(_centre(base, element, output[used], monomials[used], c[used].astype(dtype), outputs))
    return Layout(folded, centres, coefficients[:, is_constant].sum(1))


def _centre(
    base: OneParticleBasis, element: int, output: np.ndarray, monomials: np.ndarray, c: np.ndarray, outputs: int
) -> Centre:
    """Return one element's tables, with only the components of A, mixtures and harmonics that its terms use."""
    used = np.flatnonzero(np.bincount(monomials.ravel(), minlength=1)[1:])
    pooled = used[used < len(base.columns)]
    own = used[used >= len(base.columns)]
    slot, term = np.divmod(array(base.columns)[pooled], base.terms.shape[1])
    radial, angular = array(base.terms)[:, term]
    order = np.lexsort((radial, angular, slot))
    slot, radial, angular = slot[order], radial[order], angular[order]
    # The kernel's variables are the constant, the pooled components in this order, and then the centre's states.
    variable = np.zeros(1 + len(base.columns) + len(base.own_rows), np.int32)
    variable[1 + np.concatenate([pooled[order], own])] = 1 + np.arange(len(used))
    program, terms, _ = compile_program(output, variable[monomials], 1 + len(used))

    forms, radial = _radial(base, element, radial, c.dtype)
    recurrence, angular, couplings, values, rows = _angular(base, angular, c.dtype)
    # A run is a stretch of terms with the same slot and the same row of Y.
    run_keys = slot * rows + angular
    starts = np.flatnonzero(np.diff(run_keys, prepend=-1, append=-1)) if len(run_keys) else np.zeros(1, int)
    slots = array(base.slot)
    runs = np.searchsorted(slot[starts[:-1]], np.column_stack([slots, slots + 1]))
    pooling = Pooling(
        runs=indices(runs),
        angular=indices(angular[starts[:-1]]),
        starts=indices(starts),
        radial=indices(radial),
        own=indices(array(base.own_rows)[own - len(base.columns)]),
        couplings=indices(couplings),
        values=values,
        rows=rows,
    )
    cutoffs = forms.parameters[:, 1].copy()
    return Centre(cutoffs, forms, recurrence, pooling, program, c[terms], outputs)


def _radial(base: OneParticleBasis, element: int, rows: np.ndarray, dtype: np.dtype) -> tuple[RadialForms, np.ndarray]:
    """Return the radial forms for each neighbour element, and the new number of each row."""
    (parameters, mixing), kinds = base.radial.forms
    elements = len(base.elements)
    own = np.broadcast_to(kinds, (elements, elements))[element]
    mixed = rows < mixing.shape[1]
    mixtures, inverse = np.unique(rows[mixed], return_inverse=True)
    rows = rows - mixing.shape[1] + len(mixtures)
    rows[mixed] = inverse
    return RadialForms(parameters[own], np.ascontiguousarray(mixing[own][:, mixtures], dtype)), rows


def _angular(base: OneParticleBasis, rows: np.ndarray, dtype: np.dtype) -> tuple[Any, ...]:
    """Return the recurrence, the new number of each row, the couplings with their values, and the size of Y."""
    if base.states is None:
        size = int(np.sqrt(rows.max(initial=0))) + 1
        recurrence = base.harmonics.recurrence[:size, :size].astype(dtype, "C")
        return recurrence, rows, np.empty((0, 3)), np.empty(0, dtype), size**2
    coupled, monomials, values = map(array, base.states.tables.angular)
    first = (base.harmonics.l_max + 1) ** 2 + base.states.rows
    used, rows = np.unique(rows, return_inverse=True)
    kept = np.isin(coupled, used)
    couplings = np.column_stack([first + np.searchsorted(used, coupled[kept]), monomials[kept]])
    recurrence = base.harmonics.recurrence.astype(dtype, "C")
    return recurrence, first + rows, couplings, values[kept].astype(dtype), first + len(used)
