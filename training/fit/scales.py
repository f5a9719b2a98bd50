"""Matching someone's own network to its data before the first step: its outputs, its errors, and its step sizes."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import torch
from ase.data import atomic_numbers
from torch import Tensor, nn

from torchace import ACE
from torchace.model.output_scale import OutputScale
from torchace.model.wrapper import WrappedNetwork
from torchace.nn import SymmetricContraction
from torchace.nn.expansion import Expansion
from torchace.nn.network import FeatureMap
from torchace.runtime.base import first_weight
from torchace.terms.head import Head

from ..config import TargetConfig
from ..data.dataset import Batch, Dataset
from ..objective.loss import weighted

TRAINED = 0.7
"""An output that errs by less than this share of the labels' spread has been trained before, and keeps its scale."""

SAMPLE_ATOMS = 2000

SMALLEST = 1e-3
"""A basis function counts as at least this large, relative to the median, so that rounding errors take no steps."""


@torch.no_grad()
def fit_scales(model: WrappedNetwork, data: Dataset) -> None:
    """Give each irrep of each output the size of its labels."""
    rows = _all_rows(model, data)
    for source in dict.fromkeys(map(model.source, rows)):
        scaling = model.scaling_of(source)
        slopes = [name for name in rows if model.source(name) == source and _sets_scale(model, name)]
        if slopes:
            scaling.scales.fill_(_scale(*rows[slopes[0]].unbind(2)))
        elif source in rows and _may_scale(model, source):
            for irrep in range(len(scaling.irreps)):
                values, composition = _of_irrep(scaling, rows[source], irrep)
                if scaling.has_offset(irrep):
                    values = values - composition @ _least_squares(composition, values)
                scaling.scales[irrep] = _scale(*values.T)
        if isinstance(model.network, ACE):
            _absorb_scales(model.network.heads[source], scaling)


@torch.no_grad()
def fit_offsets(model: WrappedNetwork, data: Dataset) -> None:
    """Add to each element's offsets what least squares on the compositions makes of the present errors."""
    for name, rows in _all_rows(model, data).items():
        if model.describe(name).derivative:
            continue
        scaling = model.scaling_of(name)
        for irrep in filter(scaling.has_offset, range(len(scaling.irreps))):
            values, composition = _of_irrep(scaling, rows, irrep)
            errors = values[:, 0] - values[:, 1]
            if isinstance(model.network, ACE):  # Its constants are the offsets. A reference energy is not active.
                expansion = model.network.heads[name].contraction.expansions[irrep]
                changes = _least_squares(composition * expansion.active[:, 0].cpu(), errors)
                expansion.weight[:, 0] += changes.to(expansion.weight) * expansion.active[:, 0]
            else:
                row = int(torch.nonzero(scaling.irrep_of_row == irrep))
                changes = _least_squares(composition, errors).to(scaling.offsets)
                scaling.offsets[_numbers(model).to(changes.device), row] += changes


def _absorb_scales(head: Head, scaling: OutputScale) -> None:
    for part, scale in _with_scales(head, scaling.scales):
        part.weight.mul_(torch.where(part.active, scale, 1.0))
    scaling.absorbed.copy_(scaling.scales)
    scaling.scales.fill_(1.0)


def _with_scales(head: Head, scales: Tensor) -> list[tuple[Expansion | FeatureMap, Tensor]]:
    """Each part of a head's last layer, and the scale of the irrep that it feeds."""
    of_inputs = [scales[irrep] for irrep, inputs in enumerate(head.readout.feeds) for _ in inputs]
    return list(zip(head.last_layer(), cycle(of_inputs)))


def _all_rows(model: WrappedNetwork, data: Dataset) -> dict[str, Tensor]:
    """`_rows` of all the data, for each target."""
    names = [target.property.name for target in data.targets if target.property.name in model.properties]
    rows: dict[str, list[Tensor]] = defaultdict(list)
    for batch in data.loader(model.cutoff):
        graph = batch.graph.to(first_weight(model).device, first_weight(model).dtype)
        predictions = model(graph, names)
        for name in names:
            fixed = 0.0 if model.describe(name).derivative else model.fixed_part(name, graph)
            rows[name].append(_rows(model, name, predictions[name] - fixed, fixed, batch))
    return {name: torch.cat(parts) for name, parts in rows.items()}


def _sets_scale(model: WrappedNetwork, name: str) -> bool:
    """Forces tell the size of an energy's changes better than energies do, and so on."""
    target = model.describe(name)
    return target.by == "positions" and not target.is_pairwise and not model.describe(target.source).charge_rule


def _may_scale(model: WrappedNetwork, source: str) -> bool:
    """Without a `Readout`, it is not known which part of charges and dipoles is fixed by the total charge."""
    charged = [name for name in model.sources if model.describe(name).charge_rule]
    return source not in charged or all(model.readout_of(name) is not None for name in charged)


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
    if target.derivative:  # An atom that is fixed along one direction still has labels along the others.
        return torch.where(labels.isfinite()[:, :, None], stacked, torch.nan)
    return stacked[labels.isfinite().all(1)]


def _numbers(model: WrappedNetwork) -> Tensor:
    return torch.tensor([atomic_numbers[symbol] for symbol in model.elements])


def _of_irrep(scaling: OutputScale, rows: Tensor, irrep: int) -> tuple[Tensor, Tensor]:
    """Labels and predictions (rows, 2), and the compositions (rows, elements)."""
    own = rows[:, scaling.irrep_of_row.cpu() == irrep].flatten(0, 1)
    return own[:, :2], own[:, 2:]


def _least_squares(composition: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.pinv(composition, rtol=1e-8) @ values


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
    if isinstance(model.network, ACE):
        for source in model.sources:
            for part, scale in _with_scales(model.network.heads[source], model.scaling_of(source).absorbed):
                factors[part.weight] = scale * factors.get(part.weight, part.active)
    return factors
