"""The smoothness prior: a Gaussian whose width falls with the degree of a basis function."""

import numpy as np
from scipy.linalg import block_diag

from torchace.model.last_layer import Columns, LastLayer

FIRST_EXPONENT = 3.0
"""The widths start as degree^-3."""

LEAST_NORM = 1e-2
"""A group of functions with inputs counts as at least this large, relative to the same group without them."""


class Prior:
    """The widths of the coefficients of one last layer: log width² = features @ parameters.

    The features are the logarithm of the degree, and then corrections: for the order, the expansion, the sums of n
    and of l and of their logarithms, the elements involved, and the powers of the inputs.

    Attributes:
        features: (coefficients, parameters).
        groups: For each coefficient, the index of its group: those of one expansion and order, with the same inputs.
        plain_groups: For each group, the first of the same expansion and order, which has no inputs if any has none.
        free: The mask of the reference energies and isotropic offsets, which are not pulled towards zero.
    """

    def __init__(self, layer: LastLayer) -> None:
        columns = layer.columns()
        self.features, kinds = _features(columns, len(layer.model.elements), layer.model.config.l_weight)
        for size in columns.learned:  # Each map of the layers' features has one width of its own.
            self.features = block_diag(self.features, np.ones((size, 1)))
            kinds = np.vstack([kinds, np.full((size, kinds.shape[1]), kinds.max(initial=0) + 1)])
        distinct, groups = np.unique(kinds, axis=0, return_inverse=True)
        self.groups = groups.ravel()
        self.plain_groups = (distinct[:, None, :2] == distinct[:, :2]).all(2).argmax(1)
        self.free = ~kinds[:, 1:].any(1) & (layer.irrep.l == 0)
        self.features[self.free] = 0

    def first_widths(self, column_norms: np.ndarray) -> np.ndarray:
        """Return widths such that the functions of each group, with columns of these norms, add up to a norm of one."""
        widths = np.exp(-FIRST_EXPONENT * self.features[:, 0])
        norms = np.sqrt(np.bincount(self.groups, (widths * column_norms) ** 2))
        # A group whose inputs never vary has columns of rounding errors, which must not be blown up to a signal.
        norms = np.maximum(norms, LEAST_NORM * norms[self.plain_groups])
        return widths / np.where(norms > 0, norms, np.inf)[self.groups]

    def exponent(self, widths: np.ndarray) -> float:
        """Return the power of the degree that describes the widths best, within each group."""
        used = (widths > 0) & ~self.free
        groups = self.groups[used]
        design = np.column_stack([self.features[used, 0], groups[:, None] == np.unique(groups)])
        return float(np.linalg.lstsq(design, np.log(widths[used]))[0][0])


def _features(columns: Columns, element_count: int, l_weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's features, and its kind: its expansion, its order, and which inputs it contains."""
    elements, inputs, indices = np.arange(element_count), range(len(columns.inputs)), columns.factor_indices
    table = np.array(
        [
            [
                *(f.n > 0, f.n + l_weight * f.l + sum(columns.inputs[k].weight for k in f.state.inputs)),
                *(f.state.inputs.count(k) for k in inputs),
                *(f.n, f.l, np.log(max(f.n, 1)), np.log1p(f.l), *np.equal(f.element, elements)),
                *(f.own, f.own * len(f.state.inputs), bool(f.state.inputs), f.state.irrep.l + f.state.irrep.s),
            ]
            for f in columns.factors
        ]
    )
    sums = (table[indices] * (indices >= 0)[:, :, None]).sum(1)
    order = sums[:, 0]
    log_degree = np.log(np.maximum(sums[:, 1], 1))
    contains = sums[:, 2 : 2 + len(inputs)] > 0
    features = [log_degree, np.ones(len(order)), columns.part, sums[:, 2:], columns.centre[:, None] == elements]
    features += [
        order[:, None] == np.arange(indices.shape[1] + 1),
        contains,
        contains * log_degree[:, None],
        contains * order[:, None],
    ]
    return np.column_stack(features), np.column_stack([columns.part, order, contains])
