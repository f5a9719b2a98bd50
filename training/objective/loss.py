"""The one loss that every descent minimises, and the weighting of errors that the direct solver shares with it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchace import Graph, Property

from ..config import TargetConfig
from ..data.dataset import Batch

Power = Literal[1, 2]

SQUARES: Power = 2
LENGTHS: Power = 1
"""Unlike squares, lengths keep the targets in balance as their errors fall, and give outliers less say."""


class Loss(NamedTuple):
    """Σ_targets mean(w × (weight × e / size)^power), where w is the weight of a frame.

    A target's `weight` always multiplies its error e, so in a sum of squares it counts squared. For SQUARES, e is each
    component of the error. For LENGTHS, it is the root mean square over the components of an atom or a structure.

    Attributes:
        sizes: Each target's typical error before the fit.
    """

    properties: Mapping[str, Property]
    configs: Mapping[str, TargetConfig]
    sizes: Mapping[str, float]

    def sums(self, predictions: Mapping[str, Tensor], batch: Batch, power: Power) -> dict[str, Tensor]:
        """Each target's sum over the labels that exist. Its mean is that over `count` of the labels."""
        sums = {}
        for name, labels in batch.labels.items():
            target, config = self.properties[name], self.configs[name]
            errors = (predictions[name].reshape(labels.shape) - labels.nan_to_num()) * labels.isfinite()
            terms = (comparable(errors, target, config, batch.graph) / self.sizes[name]).square()
            if power == LENGTHS:
                terms = (terms.mean(1, keepdim=True) + 1e-12).sqrt()
            sums[name] = (terms * batch.item_weights(target)).sum() * config.weight**power
        return sums


def count(labels: Tensor, power: Power) -> int:
    """The number of terms that some labels (atoms or structures, components) add to a `Loss`."""
    known = labels.isfinite()
    return int(known.sum() if power == SQUARES else known.any(1).sum())


def weighted(errors: Tensor, target: Property, config: TargetConfig, batch: Batch, power: int = 1) -> Tensor:
    """Errors (..., atoms or structures, components), such that their squares count as their frames' weights say.

    The power -1 undoes it, except for what had no weight at all.
    """
    errors = comparable(errors, target, config, batch.graph, power)
    weights = batch.item_weights(target)
    if isinstance(weights, float):
        return errors
    return errors * torch.where(weights > 0, weights, 1.0) ** (power / 2)  # A label of weight zero is NaN anyway.


def comparable(errors: Tensor, target: Property, config: TargetConfig, graph: Graph, power: int = 1) -> Tensor:
    """Errors (..., atoms or structures, components), made comparable with each other.

    If atoms err independently, a sum over N of them errs by √N times as much, and a mean by 1/√N.
    """
    if not target.per_atom:
        return errors * graph.sizes()[:, None] ** (power * (0.5 if target.intensive else -0.5))
    if config.transverse_weight == 1 or not target.rank:
        return errors
    direction = torch.nn.functional.normalize(graph.inputs[target.by], dim=1)
    longitudinal = (errors * direction).sum(-1, keepdim=True) * direction
    factor = config.transverse_weight**power if config.transverse_weight else 0.0
    return longitudinal + factor * (errors - longitudinal)
