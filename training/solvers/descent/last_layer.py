"""After a descent: whether a direct solve of the last layer has helped, and how wide its uncertainties must be."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from torchace import ACE
from torchace.model.uncertainty import noise_factor, variances

from ...config import TargetConfig
from ...data.dataset import Dataset
from ...objective.loss import weighted

Z90 = 1.645
ENOUGH_FOR_QUANTILE = 200
SAMPLE_ATOMS = 3000


@torch.no_grad()
def validation_errors(model: ACE, valid: Dataset, configs: Mapping[str, TargetConfig]) -> dict[str, float]:
    """Each target's weighted root mean square error, up to a factor."""
    squares: dict[str, float] = defaultdict(float)
    for batch in valid.loader(model.cutoff):
        for name, value in model(batch.graph, list(batch.labels)).items():
            errors = (value.reshape(batch.labels[name].shape) - batch.labels[name]).nan_to_num()
            squares[name] += float(weighted(errors, model.describe(name), configs[name], batch).square().sum())
    return {name: square**0.5 for name, square in squares.items() if square}


@torch.no_grad()
def keep_the_better(
    model: ACE,
    before: Mapping[str, Tensor],
    errors: Mapping[str, float],
    valid: Dataset,
    configs: Mapping[str, TargetConfig],
) -> list[str]:
    """Give each head its earlier weights back, if its targets have lost on balance. Returns the heads that gained."""
    now, gained = validation_errors(model, valid, configs), []
    for index, (source, head) in enumerate(model.heads.items()):
        own = [name for name in errors if model.source(name) == source]
        if not own or sum(configs[name].weight * (now.get(name, 0) / errors[name] - 1) for name in own) < 0:
            gained.append(source)
        else:
            head.load_state_dict({key: before[f"outputs.{index}.{key}"] for key in head.state_dict()})
    return gained


@torch.no_grad()
def calibrate(model: ACE, valid: Dataset, train: Dataset) -> None:
    """Make the 90 % intervals hold on the validation set, with the posterior and the noise in equal parts on average.

    The posterior of the last layer alone is far too narrow, since the layers before it were fitted to the same data.
    A few validation labels may be easy by chance, so the intervals are no narrower than the training errors ask for.
    """
    assert model.posterior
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
    """Of an atom's share, as the noise is."""
    squares = [torch.zeros(0)]
    for graph, labels, *_ in data.loader(model.cutoff):
        if name in labels:
            errors = model(graph, [name])[name].reshape(labels[name].shape) - labels[name]
            squares.append((errors.square() / noise_factor(model.describe(name), graph)[:, None]).flatten().cpu())
    return float(torch.cat(squares).nanmean().nan_to_num())
