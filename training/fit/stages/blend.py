"""The stage that mixes the complete basis and the layers, after each was fitted to the labels on its own.

Where both reach similar errors, they seldom err alike, so their weighted mean is better than either.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from torchace import ACE
from torchace.model.last_layer import last_layers, zero_samples
from torchace.model.reduced import without_layers

from ...config import TargetConfig
from ...data.dataset import Dataset
from ...objective.sums import validation_errors
from ..stage import Context, Findings, FitData
from .solve import Solve

SHARES = np.linspace(0.1, 0.9, 9)
"""The shares that the complete basis may get. A validation set is too small to rule out either part."""


@dataclass(frozen=True)
class Blend:
    """Solves for the complete basis of some heads on its own, and mixes it in as the validation set favours.

    Attributes:
        heads: The names of the heads to mix.
        checked: The names of all heads whose validation errors are measured.
    """

    heads: Collection[str]
    checked: Collection[str]

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Solve and mix, and return what the evidence chose and the share of the basis in each head."""
        linear, heads = without_layers(model), [name for name in model.heads if name in self.heads]
        findings = Solve(heads, from_zero=True).run(linear, data, context)
        shares = blend(model, linear, heads, data.validation(self.checked), data.configs)
        summary = "the complete basis has " + ", ".join(f"{share:.0%} of {name}" for name, share in shares.items())
        return findings.then(Findings({"blend": summary}))


@torch.no_grad()
def blend(
    model: ACE, linear: ACE, heads: Collection[str], valid: Dataset, configs: Mapping[str, TargetConfig]
) -> dict[str, float]:
    """Give some heads their best shares of a linear model's weights, and its posterior. Return the shares by head.

    Args:
        model: The model with layers, which is changed.
        linear: The same model without layers, fitted on its own.
        heads: The names of the heads to mix.
        valid: The frames whose errors decide.
        configs: The weighting of each target, by name.
    """
    start = {name: value.clone() for name, value in model.state_dict().items()}

    def mix(shares: Mapping[str, float]) -> None:
        model.load_state_dict(start)
        for name, share in shares.items():
            for own, solved in zip(last_layers(model, name), last_layers(linear, name), strict=True):
                own.mix(solved, share)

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
        samples += zero_samples(model, name, len(samples[0]))[len(samples) :]  # The maps of features have none.
    return shares
