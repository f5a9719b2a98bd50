"""The smoothness prior: a Gaussian whose width falls with the degree of a basis function."""

import numpy as np

from .problems import Problem

FIRST_EXPONENT = 3.0
"""The widths start as degree^-3."""


class Prior:
    """log width² = features @ parameters, for the columns of one problem.

    The features are the logarithm of the degree, and then corrections: for the order, the expansion, the sums of n
    and of l and of their logarithms, and the elements involved.
    """

    def __init__(self, problem: Problem, l_weight: float) -> None:
        elements = len(problem.expansions[0].elements)
        orders = problem.expansions[0].factor_indices.shape[1]
        blocks = []
        for position, expansion in enumerate(problem.expansions):
            # The padding, -1, picks the last row: a factor that adds nothing.
            table = np.array([(f.l, f.element, f.n) for f in expansion.factors] + [(0, -1, 0)])
            l, element, n = np.moveaxis(table[expansion.factor_indices.cpu().numpy()], 2, 0)
            order = np.count_nonzero(n, axis=1)
            shared = np.column_stack(
                [
                    np.log(np.maximum((n + l_weight * l).sum(1), 1)),
                    np.ones(len(n)),
                    np.full(len(n), position),
                    *(x.sum(1) for x in (n, l, np.log(np.maximum(n, 1)), np.log1p(l))),
                    order[:, None] == np.arange(orders + 1),
                    (element[:, :, None] == np.arange(elements)).sum(1),
                ]
            )
            for centre in np.eye(elements):
                blocks.append((np.hstack([shared, np.tile(centre, (len(n), 1))]), order, np.full(len(n), position)))
        self.features, self.order, self.expansion = (np.concatenate(column) for column in zip(*blocks, strict=True))
        # Reference energies and isotropic offsets are not pulled towards zero.
        self.free = (self.order == 0) & (problem.irrep.l == 0)
        self.features[self.free] = 0

    def first_widths(self, column_norms: np.ndarray) -> np.ndarray:
        """Widths such that the functions of each order, with columns of these norms, add up to a norm of one."""
        widths = np.exp(-FIRST_EXPONENT * self.features[:, 0])
        for order, expansion in set(zip(self.order, self.expansion, strict=True)):
            group = (self.order == order) & (self.expansion == expansion)
            widths[group] /= np.linalg.norm(widths[group] * column_norms[group]) or np.inf
        return widths

    def exponent(self, widths: np.ndarray) -> float:
        """The power of the degree that describes the widths best, within each order."""
        used = (widths > 0) & ~self.free
        groups = (self.order + self.expansion * (self.order.max() + 1))[used]
        design = np.column_stack([self.features[used, 0], groups[:, None] == np.unique(groups)])
        return float(np.linalg.lstsq(design, np.log(widths[used]))[0][0])
