"""The smoothness prior: a Gaussian whose width falls with the degree of a basis function."""

import numpy as np
from scipy.linalg import block_diag

from torchace.nn.expansion import Expansion

from .problems import Problem

FIRST_EXPONENT = 3.0
"""The widths start as degree^-3."""

LEAST_NORM = 1e-2


class Prior:
    """log width² = features @ parameters, for the columns of one problem.

    The features are the logarithm of the degree, and then corrections: for the order, the expansion, the sums of n
    and of l and of their logarithms, the elements involved, and the powers of the inputs.
    """

    def __init__(self, problem: Problem, l_weight: float) -> None:
        expansions = [expansion for expansion in problem.expansions if isinstance(expansion, Expansion)]
        orders = np.arange(max(expansion.factor_indices.shape[1] for expansion in expansions) + 1)
        blocks = [_features(expansion, k, orders, l_weight) for k, expansion in enumerate(expansions)]
        self.features, kinds = (np.concatenate(column) for column in zip(*blocks, strict=True))
        for last in problem.expansions[len(expansions) :]:  # Each map of the layers' features has one width of its own.
            self.features = block_diag(self.features, np.ones((last.functions, 1)))
            kinds = np.vstack([kinds, np.full((last.functions, kinds.shape[1]), kinds.max(initial=0) + 1)])
        distinct, groups = np.unique(kinds, axis=0, return_inverse=True)
        # For each group, the first of the same expansion and order, which is the one without inputs if there is one.
        self.groups = groups.ravel()
        self.plain_groups = (distinct[:, None, :2] == distinct[:, :2]).all(2).argmax(1)
        # Reference energies and isotropic offsets are not pulled towards zero.
        self.free = ~kinds[:, 1:].any(1) & (problem.irrep.l == 0)
        self.features[self.free] = 0

    def first_widths(self, column_norms: np.ndarray) -> np.ndarray:
        """Widths such that the functions of each group, with columns of these norms, add up to a norm of one."""
        widths = np.exp(-FIRST_EXPONENT * self.features[:, 0])
        norms = np.sqrt(np.bincount(self.groups, (widths * column_norms) ** 2))
        # A group whose inputs never vary has columns of rounding errors, which must not be blown up to a signal.
        norms = np.maximum(norms, LEAST_NORM * norms[self.plain_groups])
        return widths / np.where(norms > 0, norms, np.inf)[self.groups]

    def exponent(self, widths: np.ndarray) -> float:
        """The power of the degree that describes the widths best, within each group."""
        used = (widths > 0) & ~self.free
        groups = self.groups[used]
        design = np.column_stack([self.features[used, 0], groups[:, None] == np.unique(groups)])
        return float(np.linalg.lstsq(design, np.log(widths[used]))[0][0])


def _features(
    expansion: Expansion, position: int, orders: np.ndarray, l_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each active weight: its features, and its kind (expansion, order, which inputs it contains)."""
    elements = np.arange(len(expansion.elements))
    inputs = range(len(expansion.inputs))
    table = np.array(
        [
            [
                *(f.n > 0, f.n + l_weight * f.l + sum(expansion.inputs[k].weight for k in f.state.inputs)),
                *(f.state.inputs.count(k) for k in inputs),
                *(f.n, f.l, np.log(max(f.n, 1)), np.log1p(f.l), *np.equal(f.element, elements)),
                *(f.own, f.own * len(f.state.inputs), bool(f.state.inputs), f.state.irrep.l + f.state.irrep.s),
            ]
            for f in expansion.factors
        ]
    )
    centre, function = np.nonzero(expansion.active.cpu().numpy())
    indices = expansion.factor_indices.cpu().numpy()[function]
    sums = (table[indices] * (indices >= 0)[:, :, None]).sum(1)
    order = sums[:, 0]
    log_degree = np.log(np.maximum(sums[:, 1], 1))
    contains = sums[:, 2 : 2 + len(inputs)] > 0
    positions = np.full(len(order), position)
    features = [log_degree, np.ones(len(order)), positions, sums[:, 2:], centre[:, None] == elements]
    features += [
        order[:, None] == orders,
        contains,
        contains * log_degree[:, None],
        contains * order[:, None],
    ]
    return np.column_stack(features), np.column_stack([positions, order, contains])
