"""Matching someone's own network to its data before the first step: its outputs, its errors, and its step sizes."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from torchace.model.base import first_weight
from torchace.model.wrapper import OutputScale, WrappedNetwork
from torchace.nn import SymmetricContraction

from ..config import TargetConfig
from ..data.dataset import Batch, Dataset
from .loss import weighted

TRAINED = 0.7
"""An output that errs by less than this share of the labels' spread has been trained before, and keeps its scale."""

SAMPLE_ATOMS = 2000

SMALLEST = 1e-3
"""A basis function counts as at least this large, relative to the median, so that rounding errors take no steps."""


@torch.no_grad()
def fit_scales(model: WrappedNetwork, data: Dataset) -> None:
    """Give each irrep of each output the size of its labels, and then the offsets of least squares."""
    names = [target.property.name for target in data.targets if target.property.name in model.properties]
    rows: dict[str, list[Tensor]] = defaultdict(list)
    for batch in data.loader(model.cutoff):
        graph = batch.graph.to(first_weight(model).device, first_weight(model).dtype)
        predictions = model(graph, names)
        for name in names:
            fixed = 0.0 if model.describe(name).derivative else model.fixed_part(name, graph)
            rows[name].append(_rows(model, name, predictions[name] - fixed, fixed, batch))

    for source in dict.fromkeys(map(model.source, names)):
        scaling = model.scaling_of(source)
        slopes = [name for name in names if model.source(name) == source and _sets_scale(model, name)]
        if slopes:
            scaling.scales.fill_(_scale(*torch.cat(rows[slopes[0]]).unbind(2)))
        if source in rows:
            may_scale = not slopes and _is_linear(model, source, data)
            _fit_irreps(scaling, torch.cat(rows[source]), _numbers(model), may_scale)


def _sets_scale(model: WrappedNetwork, name: str) -> bool:
    """Forces tell the size of an energy's changes better than energies do, and so on."""
    target = model.describe(name)
    return target.by == "positions" and not target.is_pairwise and not model.describe(target.source).charge_rule


def _is_linear(model: WrappedNetwork, source: str, data: Dataset) -> bool:
    """Whether no unknown part of the output is fixed by the total charge."""
    if not model.describe(source).charge_rule or model.readout_of(source) is not None:
        return True
    return not any(batch.graph.total_charge.any() for batch in data.loader(None))


def _rows(model: WrappedNetwork, name: str, predictions: Tensor, fixed: Tensor | float, batch: Batch) -> Tensor:
    """(labelled items, components, 2), weighted: label and prediction. A source's have its composition behind them."""
    target, labels = model.describe(name), batch.labels[name]
    if target.is_pairwise:
        return torch.empty(0)
    predictions = predictions.reshape(labels.shape).cpu().double()
    if torch.is_tensor(fixed):
        labels = labels - fixed.reshape(labels.shape).cpu()
    columns = [labels, predictions]
    if not target.derivative:
        scaling = model.scaling_of(name)
        numbers = _numbers(model)
        composition = scaling.over_atoms((batch.graph.numbers[:, None] == numbers).double(), batch.graph)
        columns = [x @ scaling.matrix.T.cpu().double() for x in columns]
        columns += [counts[:, None].expand_as(columns[0]) for counts in composition.T]
    stacked = weighted(torch.stack(columns), target, TargetConfig(), batch).permute(1, 2, 0)
    return stacked[labels.isfinite().all(1)]


def _numbers(model: WrappedNetwork) -> Tensor:
    return torch.tensor([atomic_numbers[symbol] for symbol in model.elements])


def _fit_irreps(scaling: OutputScale, rows: Tensor, numbers: Tensor, may_scale: bool) -> None:
    for irrep in range(len(scaling.irreps)):
        components = torch.nonzero(scaling.irrep_of_row.cpu() == irrep)[:, 0]
        own = rows[:, components].flatten(0, 1)
        values, composition = own[:, :2], own[:, 2:]
        constants = torch.linalg.pinv(composition, rtol=1e-8) @ values
        if scaling.has_offset(irrep):
            values = values - composition @ constants
        if may_scale:
            scaling.scales[irrep] = _scale(*values.T)
        if scaling.has_offset(irrep):
            offsets = constants[:, 0] - float(scaling.scales[irrep]) * constants[:, 1]
            scaling.offsets[numbers.to(scaling.offsets.device), int(components)] = offsets.to(scaling.offsets)


def _scale(labels: Tensor, predictions: Tensor) -> float:
    """An output that is larger than one is scaled down as well. A smaller one is left to grow."""
    spread, size = _rms(labels), _rms(predictions)
    if not spread or _rms(labels - predictions) < TRAINED * spread:
        return 1.0
    return spread / max(size, 1.0)


def _rms(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt().nan_to_num())


@torch.no_grad()
def error_sizes(model: WrappedNetwork, data: Dataset, configs: Mapping[str, TargetConfig]) -> dict[str, float]:
    """Each target's weighted root mean square error. A value with forces is measured by those, times 1 Å."""
    errors = defaultdict(list)
    for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff):
        predictions = model(batch.graph.to(first_weight(model).device), list(configs))
        for name, config in configs.items():
            difference = predictions[name].reshape(batch.labels[name].shape).cpu() - batch.labels[name]
            errors[name].append(weighted(difference, model.describe(name), config, batch).flatten())
    sizes = {name: _rms(torch.cat(parts)) or 1.0 for name, parts in errors.items()}
    return sizes | {model.source(n): sizes[n] for n in configs if _sets_scale(model, n) and model.source(n) in sizes}


@torch.no_grad()
def step_sizes(model: WrappedNetwork, data: Dataset) -> dict[nn.Parameter, Tensor]:
    """For the weights of each `SymmetricContraction`: factors with which a step changes its outputs by about its size.

    Its basis functions differ in size by orders of magnitude, so no one learning rate would suit their weights.
    """
    squares: dict[Any, list[Tensor]] = defaultdict(list)

    def measure(contraction: SymmetricContraction, arguments: tuple, options: dict[str, Any]) -> None:
        A = (arguments[0] if arguments else options["A"]).detach()
        for expansion in contraction.channels or contraction.expansions:
            squares[expansion].append(expansion.basis(A).square().mean((0, 2)))

    contractions = [module for module in model.modules() if isinstance(module, SymmetricContraction)]
    hooks = [contraction.register_forward_pre_hook(measure, with_kwargs=True) for contraction in contractions]
    try:
        for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff):
            with torch.enable_grad():  # Or an ACE would take its fused kernel, and not its modules.
                model(batch.graph.to(first_weight(model).device), model.sources)
    finally:
        for hook in hooks:
            hook.remove()

    factors = {}
    for expansion, parts in squares.items():
        sizes = torch.stack(parts).mean(0).sqrt().detach()
        if sizes.any():
            sizes = sizes.clamp(min=SMALLEST * float(sizes[sizes > 0].median()))
            factors[expansion.weight] = expansion.active / (sizes * expansion.functions**0.5)
    return factors
