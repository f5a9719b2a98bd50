"""A stack of layers, from elements and inputs to gated features, and the last linear maps from those to properties."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..basis.layers import LayerTables, starts_of
from ..graph import Graph
from ..irreps import SCALAR, Irrep, parse_irreps
from .elements import alike_weights
from .harmonics import SphericalHarmonics
from .layers import IDENTITY, Bonds, ChannelLayer, Gate, bonds_of, through_layers
from .module import Module
from .radial import RadialBasis

Features = dict[Irrep | str, Tensor]
"""For each irrep, (components, atoms, functions)."""

BINDING, MEAN_BINDING = "binding", "mean binding"
"""Features for the energy, which are zero for a lone atom of an element with a reference energy: the invariants less
those of that atom, and the element's mean binding energy in eV, which sets in as they move away from those."""


class Layers(Module):
    """Each layer's irreps are the states of the next layer's neighbours. The first takes elements and inputs.

    Args:
        inputs: The irreps of the atoms' inputs, in the order of their rows.
        random: The source of the first weights, or None for torch's own.

    Attributes:
        gain: The scale of each radial function. Training sets it such that the atomic base is of order one.
        references: For each element, whether it has a reference energy.
        binding: If any has, each element's mean binding energy. It spares the layers learning that large number.
        binding_width: The squared distance of the invariants from a lone atom's over which that sets in.
    """

    gain: Tensor
    input_index: Tensor
    input_row: Tensor
    references: Tensor
    binding: Tensor
    binding_width: Tensor

    def __init__(
        self,
        tables: Sequence[LayerTables],
        radial: RadialBasis,
        elements: int,
        inputs: Sequence[Irrep],
        channels: int,
        random: torch.Generator | None,
    ) -> None:
        super().__init__()
        self.has_references = False
        self.register_tables(references=torch.zeros(elements, dtype=torch.bool))
        states = parse_irreps(tables[0].irreps_in)
        degrees = 1 + max(int(table.paths[:, 1].max()) for table in tables)
        self.radial, self.harmonics = radial, SphericalHarmonics(degrees - 1)
        self.register_buffer("gain", torch.full((radial.size, 1), 0.1, dtype=torch.float64))

        starts, given = starts_of(states), [SCALAR, *inputs]
        rows = [(k, starts[states.index(irrep)] + m) for k, irrep in enumerate(given) for m in range(irrep.dim)]
        self.register_tables(input_index=torch.tensor(rows)[:, 0], input_row=torch.tensor(rows)[:, 1])
        self.embedding = alike_weights(random, len(given), elements, channels)
        self.identity = alike_weights(random, 1, elements, IDENTITY)
        self.stack = nn.ModuleList(ChannelLayer(table, radial.size, degrees, channels, random) for table in tables)
        self.states = starts[-1]
        self.irreps = parse_irreps(tables[-1].irreps_out)
        self.channels = channels
        self.gate = Gate(self.irreps, channels, random)

    def add_references(self, elements: Sequence[int]) -> None:
        """Also give the features `BINDING` and `MEAN_BINDING`."""
        if not self.has_references:
            self.register_buffer("binding", self.gain.new_zeros(len(self.references)))
            self.register_buffer("binding_width", self.gain.new_ones(()))
        self.references[list(elements)] = True
        self.has_references = True

    def forward(self, graph: Graph, species: Tensor, inputs: Sequence[Tensor]) -> Features:
        """`inputs` are (components, atoms). It works in its own precision, and returns that of the graph."""
        bonds = bonds_of(self.radial, graph, species)
        if not self.has_references:
            return self._features(bonds, species, inputs, graph.positions.dtype)

        # A lone atom of each element goes through the layers behind the structures' atoms.
        atoms, elements = species.shape[0], self.references.shape[0]
        with_lone = torch.cat([species, torch.ones_like(self.references, dtype=torch.long).cumsum(0) - 1])
        inputs = [nn.functional.pad(x, (0, elements)) for x in inputs]
        found = self._features(bonds, with_lone, inputs, graph.positions.dtype)
        lone = found[SCALAR].narrow(1, atoms, elements) * self.references[:, None]
        features = {irrep: x.narrow(1, 0, atoms) for irrep, x in found.items()}
        features[BINDING] = features[SCALAR] - lone.index_select(1, species)
        bound = 1 - torch.exp(-features[BINDING].square().sum(2, keepdim=True) / self.binding_width)
        features[MEAN_BINDING] = bound * self.binding.index_select(0, species)[:, None]
        return features

    def _features(self, bonds: Bonds, species: Tensor, inputs: Sequence[Tensor], dtype: torch.dtype) -> Features:
        h = self.embedding.index_select(1, species)
        if inputs:
            x = torch.cat([torch.ones_like(inputs[0][:1]), *inputs]).to(h.dtype)
            h = x[:, :, None] * h.index_select(0, self.input_index)
            h = h.new_zeros(self.states, *h.shape[1:]).index_add(0, self.input_row, h)
        identity = self.identity[0] * IDENTITY**-0.5
        layers: Any = self.stack
        weights = [layer.weights(self.gain, identity) for layer in layers]
        h = through_layers(layers, weights, self.harmonics, bonds, h, species)
        scalars, tensors = (part.to(dtype) for part in self.gate(h))
        features: Features = {SCALAR: scalars[None]}
        if others := self.irreps[1:]:
            features |= zip(others, tensors.split([irrep.dim for irrep in others]), strict=True)
        return features


class FeatureMap(Module):
    """One irrep of a property, as a linear map of the features. Like an `Expansion`, it has a basis and weights.

    Attributes:
        scale: The size of the property, so that the weights are of order one.
        source: The key of the features that it maps.
    """

    scale: Tensor
    active: Tensor

    def __init__(self, irrep: Irrep, channels: int) -> None:
        super().__init__()
        self.irrep = irrep
        self.functions = 3 * channels if irrep == SCALAR else channels  # `Gate` gives three sets of invariants.
        self.source: Irrep | str = irrep
        self.weight = nn.Parameter(torch.zeros(1, self.functions, dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))
        self.register_tables(active=torch.ones(1, self.functions, dtype=torch.bool))

    def basis(self, features: Features) -> Tensor:
        """(atoms, functions, 2L + 1)."""
        return features[self.source].permute(1, 2, 0) * (self.scale * self.functions**-0.5)

    def forward(self, features: Features, weight: Tensor | None = None) -> Tensor:
        """(atoms, 2L + 1), with its own weights or others."""
        weight = self.weight if weight is None else weight
        return (features[self.source] @ (weight[0] * (self.scale * self.functions**-0.5))).T
