"""Fine-tuning on new elements such that the model's predictions for structures of its old elements stay as they are.

A new element comes after the old ones, so these are the first `kept` of a model's elements.
"""

import numpy as np
import torch

from torchace import ACE
from torchace.model.last_layer import free_weights, last_layers
from torchace.model.uncertainty import Posterior


def hold_old_weights(model: ACE, kept: int) -> None:
    """Leave out of the fit every weight of the complete basis that structures of the first `kept` elements use."""
    for layer in last_layers(model):
        columns = layer.columns()
        is_new = np.array([*(factor.element >= kept for factor in columns.factors), False])  # The last is for padding.
        layer.hold((columns.centre < kept) & ~is_new[columns.factor_indices].any(1))


def with_old_uncertainties(model: ACE, before: Posterior) -> Posterior:
    """Return the model's posterior, in which the weights that the fit has held are as uncertain as they were before.

    The noise is one for all elements, and is the larger of the two.
    """
    after = model.posterior or before
    samples = dict(after.samples)
    for name in samples.keys() & before.samples.keys():
        parts = zip(free_weights(model, name), samples[name], before.samples[name], strict=True)
        samples[name] = [torch.where(free, new, old) for free, new, old in parts]
    noise = {name: x.maximum(before.noise.get(name, x)) for name, x in after.noise.items()}
    gain = {name: max(x, before.gain.get(name, x)) for name, x in after.gain.items()}
    return Posterior(samples, before.noise | noise, before.gain | gain)
