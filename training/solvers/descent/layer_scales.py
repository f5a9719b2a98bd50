"""The scales of new layers, which make their weights, their atomic base and their errors of order one."""

from collections.abc import Mapping

import torch

from torchace import ACE, Property
from torchace.model.design import layered_term
from torchace.model.last_layer import mean_binding
from torchace.nn.channel_layer import bonds_of
from torchace.nn.layers import BINDING

from ...config import TargetConfig
from ...data.dataset import Dataset
from ...objective.loss import weighted
from ...objective.sums import ErrorSums

SAMPLE_ATOMS = 3000

BINDING_STEEPNESS = 10.0
"""Nine of ten training atoms lack less than e to minus this power of their mean binding energy."""


def label_sizes(model: ACE, data: Dataset, configs: Mapping[str, TargetConfig]) -> dict[str, float]:
    """Return the root mean square of each target's weighted labels, less any mean binding energy.

    A value with forces is measured by those, times 1 Å.
    """
    sums, binding = ErrorSums(configs), mean_binding(model).energies
    for batch in data.loader(None):
        for name, values in batch.labels.items():
            if name == "energy":
                shares = binding[model.atomic_base.species(batch.graph.numbers), None]
                values = values - batch.graph.sum(shares) * (batch.graph.sizes()[:, None] > 1)
            values = weighted(values, model.describe(name), configs[name], batch)
            sums.add_errors(name, values[~values.isnan()])
    sizes = {name: sums.rmse(name) if sums.rmse(name) > 0 else 1.0 for name in configs}
    slopes = [p for p in map(model.describe, configs) if p.by == "positions" and not p.is_pairwise]
    return sizes | {p.source: sizes[p.name] for p in slopes if p.source in sizes}


@torch.no_grad()
def scale_radial_functions(model: ACE, data: Dataset, smoothness: float) -> None:
    """Scale the k-th radial function by k to the power -smoothness, and all such that the atomic base is of order one.

    As all weights have one size, these scales act as a prior.
    """
    layers = layered_term(model).layers
    layers.gain.copy_(torch.arange(1, len(layers.gain) + 1.0)[:, None] ** -smoothness)
    graphs = [batch.graph for batch in data.sample(SAMPLE_ATOMS).loader(layers.radial.cutoff)]
    bonds = [bonds_of(layers.radial, graph, model.atomic_base.species(graph.numbers)) for graph in graphs]
    square = sum((each.g * layers.gain).square().sum() for each in bonds)
    layers.gain *= 0.5 * (sum(len(graph.numbers) for graph in graphs) / max(float(square), 1e-12)) ** 0.5


@torch.no_grad()
def scale_binding(model: ACE, data: Dataset) -> None:
    """Let all but the loosest atoms of the data have the whole mean binding energy, if the model has one."""
    if not mean_binding(model).elements.any():
        return
    term = layered_term(model)
    found = [term.features(batch.graph) for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
    squares = torch.cat([features[BINDING][0].square().sum(1) for features in found])
    if (bonded := squares[squares > 1e-12]).numel():
        term.layers.binding_width.copy_(bonded.quantile(0.1) / BINDING_STEEPNESS)


@torch.no_grad()
def scale_outputs(model: ACE, targets: Mapping[str, Property], sizes: Mapping[str, float]) -> None:
    """Give the maps of the layers' features small random weights, and the `sizes` of their targets as scales."""
    random = torch.Generator().manual_seed(0)
    for target in sorted(targets.values(), key=lambda p: p.name == p.source):
        for last in model.heads[target.source].maps:
            last.scale.fill_(sizes[target.name])
            last.weight.normal_(0, 0.1, generator=random)
