"""The stages after a descent that widen the uncertainties to the errors, and say where that could not be done."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchace import ACE
from torchace.model.last_layer import heads_with_layers
from torchace.model.uncertainty import noise_factor, variances

from ...data.dataset import Dataset
from ...objective.sums import ErrorSums
from ..stage import Context, Findings, FitData

Z90 = 1.645
"""Nine of ten values of a normal distribution lie within this many standard deviations."""

ENOUGH_FOR_QUANTILE = 200
"""With fewer validation labels, their mean square is matched instead of their quantile."""

SAMPLE_ATOMS = 3000


@dataclass(frozen=True)
class Calibrate:
    """Scales the uncertainties of the named `heads` to their validation errors, if the model has a posterior."""

    heads: Collection[str]

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Set the gains and the noise of the posterior. There is nothing to report."""
        calibrate(model, data.validation(self.heads), data.train)
        return Findings()


@dataclass(frozen=True)
class WarnOfUnchecked:
    """Finds the heads with layers that the training or the validation labels leave out."""

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Drop the uncertainties of heads that had no labels, and return warnings of those and of uncalibrated ones."""
        assert model.posterior
        learned, warnings = heads_with_layers(model), {}
        if unlabelled := [name for name in learned if all(target.source != name for target in data.targets)]:
            warnings["warning"] = (
                f"the layers have changed under {', '.join(unlabelled)}, which had no labels and may now be wrong; fit "
                "them too, or keep the layers with --solver direct"
            )
        for name in unlabelled:
            model.posterior.samples.pop(name, None)
        names = [target.name for target in data.targets if target.source in learned]
        if unchecked := [name for name in names if name not in model.posterior.gain]:
            warnings["uncertainties"] = f"too narrow for {', '.join(unchecked)}, which the validation set lacks"
        return Findings(warnings)


@torch.no_grad()
def calibrate(model: ACE, valid: Dataset, train: Dataset) -> None:
    """Make the 90 % intervals hold on the validation set, with the posterior and the noise in equal parts on average.

    The posterior of the last layer alone is far too narrow, since the layers before it were fitted to the same data.
    A few validation labels may be easy by chance, so the intervals are no narrower than the training errors ask for.
    """
    if model.posterior is None:
        return
    found: dict[str, list[tuple[Tensor, ...]]] = defaultdict(list)
    for graph, labels, *_ in valid.loader(model.cutoff):
        names = [name for name in labels if model.source(name) in model.posterior.samples]
        predictions, spreads = model(graph, names), variances(model, graph, names)[0]
        for name in names:
            errors = predictions[name].reshape(labels[name].shape) - labels[name]
            factor = noise_factor(model.describe(name), graph)[:, None].expand_as(errors)
            found[name].append(
                tuple(x[errors.isfinite()] for x in (errors, spreads[name].reshape(errors.shape), factor))
            )
    for name, parts in found.items():
        errors, spread, factor = map(torch.cat, zip(*parts, strict=True))
        if not len(errors) or not spread.any():
            continue
        gain = 1 / (spread / factor).mean()
        ratios = errors.abs() / (gain * spread + factor).sqrt()
        if len(ratios) >= ENOUGH_FOR_QUANTILE:
            square = (ratios.sort().values[int(0.9 * len(ratios))] / Z90) ** 2
        else:
            square = ratios.square().mean().clamp(min=_mean_square_error(model, train.sample(SAMPLE_ATOMS), name) / 2)
        model.posterior.gain[name], model.posterior.noise[name] = float(gain * square), square


def _mean_square_error(model: ACE, data: Dataset, name: str) -> float:
    """Return the mean square error of one atom's share in a target, which is the unit of the posterior's noise."""
    sums = ErrorSums([name])
    for graph, labels, *_ in data.loader(model.cutoff):
        if name in labels:
            errors = model(graph, [name])[name].reshape(labels[name].shape) - labels[name]
            shares = errors / noise_factor(model.describe(name), graph)[:, None].sqrt()
            sums.add_errors(name, shares[shares.isfinite()])
    return sums.rmse(name) ** 2 if sums.components(name) else 0.0
