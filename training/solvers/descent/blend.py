"""Mixing the complete basis and the layers, after each was fitted to the labels on its own.

Where both reach similar errors, they seldom err alike, so their weighted mean is better than either.
"""

from collections.abc import Collection, Mapping

import numpy as np
import torch

from torchace import ACE

from ...config import TargetConfig
from ...data.dataset import Dataset
from .last_layer import validation_errors

SHARES = np.linspace(0.1, 0.9, 9)
"""Of the complete basis. The ends are left out, since a validation set is too small to rule out either part."""


@torch.no_grad()
def blend(
    model: ACE, linear: ACE, heads: Collection[str], valid: Dataset, configs: Mapping[str, TargetConfig]
) -> dict[str, float]:
    """Give these heads their shares of `linear`'s weights, and its posterior. Returns the shares."""
    start = {name: value.clone() for name, value in model.state_dict().items()}

    def mix(shares: Mapping[str, float]) -> None:
        model.load_state_dict(start)
        for name, share in shares.items():
            _mix(model, linear, name, share)

    probes, errors = (0.0, 0.5, 1.0), []
    for share in probes:
        mix(dict.fromkeys(heads, share))
        errors.append(validation_errors(model, valid, configs))
    shares = {}
    for head in heads:
        loss = (SHARES - 0.5) ** 2 * 1e-9  # Without any validation labels, the parts count the same.
        for name in (name for name in errors[1] if model.source(name) == head):
            squares = [(found.get(name, 0.0) / errors[1][name]) ** 2 for found in errors]
            loss += configs[name].weight * np.polyval(np.polyfit(probes, squares, 2), SHARES)
        shares[head] = float(SHARES[loss.argmin()])
    mix(shares)

    model.posterior = linear.posterior
    assert model.posterior
    for name in heads & model.posterior.samples.keys():
        samples = model.posterior.samples[name]
        samples += [samples[0].new_zeros(len(samples[0]), *last.weight.shape) for last in model.heads[name].maps]
    return shares


def _mix(model: ACE, linear: ACE, name: str, share: float) -> None:
    head = model.heads[name]
    for own, solved in zip(head.contraction.expansions, linear.heads[name].contraction.expansions, strict=True):
        own.weight.lerp_(solved.weight, share)
    for last in head.maps:
        last.weight.mul_(1 - share)
    if name == "energy" and model.layers and model.layers.has_references:
        model.layers.binding *= 1 - share
