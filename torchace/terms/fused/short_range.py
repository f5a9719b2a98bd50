"""Prediction through the fused kernel, for whenever nothing is to be differentiated afterwards."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ...coulomb.charges import Electrostatics
from ...graph import Graph, geometry_of
from ...kernels.backend import array, uses_kernels
from ...kernels.bonds import Geometry, sort_bonds
from ...kernels.fused import Sums
from ...kernels.halo import Halo
from ...model.long_range import LongRange
from ...nn import OneParticleBasis
from ...nn.hooks import has_hooks
from ...nn.network import Layers
from ...properties import Property
from ...responses import outside_inference_mode, perturb
from ..head import ATOMIC_ENERGIES, Head
from .basis import FusedBasis
from .charges import long_range_shares
from .energy import by_inputs, energy_results, plus, through_core
from .layers import FusedLayers


class FusedPath:
    """The energy and its responses take one pass of the kernel, and all other properties together another.

    Derivatives of those others by the positions take one more for each component. Layers have kernels of their own.
    """

    def __init__(
        self,
        base: OneParticleBasis,
        heads: Mapping[str, Head],
        layers: Layers | None = None,
        electrostatics: Electrostatics | None = None,
    ) -> None:
        self.base, self.heads, self.electrostatics = base, heads, electrostatics
        self.layers = FusedLayers(layers) if layers else None
        self.basis = FusedBasis(base, heads)
        parts = (base, *heads.values(), layers, electrostatics)
        self._modules = [module for part in parts if part is not None for module in part.modules()]

    def can_give(self, targets: Sequence[Property]) -> bool:
        """From a geometry alone. The kernels run on a CPU."""
        return bool(targets) and self.is_usable and not any(target.takes_several_passes for target in targets)

    @property
    def is_usable(self) -> bool:
        return uses_kernels(self.base.backend, self.base.radial.cutoffs)

    @property
    def skips_hooks(self) -> bool:
        """Whether a user has hooks on the modules that the kernels stand in for."""
        return has_hooks(self._modules)

    def can_stand_in(self, graph: Graph, targets: Sequence[Property]) -> bool:
        """For the modules, which are needed if autograd is to differentiate the results, backwards or forwards."""
        if torch.is_grad_enabled() or self.layers or not targets or not self.is_usable:
            return False
        if any(p.is_pairwise or (p.takes_several_passes and p.by != "positions") for p in targets):
            return False
        if self.electrostatics and any(target.takes_several_passes for target in targets):
            return False
        tensors = graph.positions, graph.cell, graph.total_charge, *graph.inputs.values()
        return all(unpack_dual(x).tangent is None for x in tensors)

    def of_graph(self, graph: Graph, targets: Sequence[Property]) -> dict[str, Tensor]:
        """With the graph's own edges and precision."""
        with outside_inference_mode(graph) as graph:
            geometry, dtype = self.geometry(graph), array(graph.cell).dtype
            direct = [target for target in targets if not target.takes_several_passes]
            results = self(graph, self.base.species(graph.numbers), geometry, direct, dtype)[0] if direct else {}
            for target in (target for target in targets if target.takes_several_passes):
                results[target.name] = self._by_positions(graph, geometry, target)
        return {target.name: results[target.name] for target in targets}

    def geometry(self, graph: Graph) -> Geometry:
        species = array(self.base.species(graph.numbers))
        return geometry_of(
            graph, sort_bonds(array(graph.edge_index), array(graph.shifts), species, len(self.base.elements))
        )

    def __call__(
        self,
        graph: Graph,
        species: Tensor,
        geometry: Geometry,
        targets: Sequence[Property],
        dtype: Any,
        halo: Halo | None = None,
    ) -> tuple[dict[str, Tensor], np.ndarray]:
        """The targets, and the shortest distances (elements, elements). The edges are the geometry's.

        With a `halo`, the targets must be the energy and its responses. They are those of the owned atoms' energies.
        """
        sources = list(dict.fromkeys("energy" if p == ATOMIC_ENERGIES else p.source for p in targets))
        responses = [target for target in targets if target.derivative]
        inputs = {response.by for response in responses} - {"positions", "strain"}
        with torch.set_grad_enabled(bool(inputs)):
            perturbed, changes = perturb(graph, inputs) if inputs else (graph, {})
            S = self._states(perturbed, species)
            learned = None
            if self.layers and any(self.heads[name].maps for name in sources):
                learned = self.layers.run(graph, geometry, species, self._inputs(perturbed, species), halo)
        arguments = geometry, array(species), array(S).astype(dtype, copy=False)

        results, others = {}, [name for name in sources if name != "energy"]
        if others:
            G, sums = self._irreps(others, *arguments, gradient=False)
            features = learned and learned.features(graph.positions.dtype)
            widths = [self.heads[name].width for name in others]
            for name, irreps in zip(others, torch.from_numpy(G.T).to(graph.positions).split(widths, 1), strict=True):
                if features and self.heads[name].maps:
                    irreps = irreps + self.heads[name].learned(features)
                results[name] = self.heads[name].readout(irreps, graph, geometry=geometry)
        if "energy" in sources:
            G, sums = self._irreps(["energy"], *arguments, gradient=bool(responses), halo=halo)
        shortest = np.minimum(sums.shortest, learned.network.near.shortest) if learned else sums.shortest
        if "energy" in sources:
            learned = learned if self.heads["energy"].maps else None
            energies, slopes = G[0], None
            if learned:
                own, slopes = learned.energies(self.heads["energy"])
                energies = energies + own
                if self._touches_core(shortest):
                    energies, weights, sums = self._with_core(graph, own, *arguments, halo)
                    slopes = slopes * weights[:, None]
            paths = [(S, sums.by_states)]  # From the inputs: a tensor, and the energy's derivative by it.
            if learned and slopes is not None and responses:
                by_positions, by_strain, by_first = learned.gradients(slopes, of_inputs=bool(changes))
                sums = plus(sums, by_positions, by_strain)
                paths.append((learned.first, by_first))
            if halo:
                energies[halo.owned :] = 0
            results |= energy_results(graph, energies, sums, responses, by_inputs(paths, changes))
        if long_range := LongRange(self.electrostatics, self.heads, sources):
            shares = long_range_shares(long_range, self.basis, graph, geometry, responses)
            results |= {name: results[name] + share for name, share in shares.items()}
        return {target.name: results[target.name] for target in targets}, np.sqrt(shortest)

    def _states(self, graph: Graph, species: Tensor) -> Tensor:
        return self.base.states(graph, species) if self.base.states else torch.empty(0, len(species))

    def _inputs(self, graph: Graph, species: Tensor) -> list[Tensor]:
        return [read(graph, species) for read in self.base.states.readers] if self.base.states else []

    def _touches_core(self, shortest: np.ndarray) -> bool:
        core = self.heads["energy"].core
        return core is not None and bool((shortest < array(core.inner) ** 2).any())

    def _with_core(
        self, graph: Graph, own: np.ndarray, geometry: Geometry, species: np.ndarray, S: np.ndarray, halo: Halo | None
    ) -> tuple[np.ndarray, np.ndarray, Sums]:
        """The core takes over from the basis and the layers' `own` energies together, so the kernel cannot apply it.

        Returns the atoms' energies, the share of `own` that is left in each, and all other parts of the gradient.
        """
        head, layout = self.heads["energy"], self.basis.layout(["energy"], S.dtype)
        references, run = layout.constants[species], partial(self.basis.run, layout, None, geometry, species, S)
        if head.has_basis:
            own = own + run(gradient=False, halo=halo)[0][0] - references
        energies, weights, *by_geometry = through_core(head.core, own, graph, geometry, species)
        if head.has_basis:
            sums = run(gradient=True, seeds=weights[None].astype(S.dtype), halo=halo)[1]
        else:
            sums = self.basis.sums(geometry, S, gradient=True)
        return references + energies, weights, plus(sums, *by_geometry)

    def _by_positions(self, graph: Graph, geometry: Geometry, target: Property) -> Tensor:
        """Autograd goes through the readout, and the kernel takes its derivatives by the atoms' irreps from there."""
        species = self.base.species(graph.numbers)
        arguments = geometry, array(species), array(self._states(graph, species).to(graph.positions))
        layout = self.basis.layout([target.source], arguments[2].dtype)
        G = torch.from_numpy(self.basis.run(layout, None, *arguments, gradient=False)[0].T).to(graph.positions)
        with torch.enable_grad():
            perturbed, changes = perturb(graph, ["positions"])
            components = self.heads[target.source].readout(G.requires_grad_(), perturbed).sum(0).flatten().unbind()
            variables = [G, changes["positions"]]
            found = [torch.autograd.grad(x, variables, retain_graph=True, materialize_grads=True) for x in components]
        rows: list[Tensor] = []
        for seeds, direct in found:
            # The components of a symmetric tensor come twice.
            twin = next((k for k in range(len(rows)) if torch.equal(found[k][0], seeds)), None)
            if twin is not None and torch.equal(found[twin][1], direct):
                rows.append(rows[twin])
                continue
            sums = self.basis.run(layout, None, *arguments, gradient=True, seeds=array(seeds.T))[1]
            rows.append(direct + torch.from_numpy(sums.by_positions).to(direct))
        return torch.stack(rows, dim=1).reshape(len(species), *target.shape)

    def _irreps(
        self,
        names: Sequence[str],
        geometry: Geometry,
        species: np.ndarray,
        S: np.ndarray,
        gradient: bool,
        halo: Halo | None = None,
    ) -> tuple[np.ndarray, Sums]:
        """Of the complete basis. Beside layers, it may be the constants alone."""
        layout = self.basis.layout(names, S.dtype)
        if any(self.heads[name].has_basis for name in names):
            return self.basis.run(layout, self.heads[names[0]], geometry, species, S, gradient, halo=halo)
        if list(names) == ["energy"]:
            return layout.constants[None, species], self.basis.sums(geometry, S, gradient)
        own, folded = torch.from_numpy(species), iter(layout.folded)
        parts = [self.heads[n].constants(own, list(islice(folded, len(self.heads[n].readout.inputs)))) for n in names]
        return np.hstack([array(part) for part in parts], dtype=float).T, self.basis.sums(geometry, S, gradient)

    def changes(
        self, graph: Graph, source: str, samples: Sequence[Tensor], responses: Sequence[Property]
    ) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """For each sample of changes of a head's weights, those of the atoms' irreps and of the energy's responses."""
        species = self.base.species(graph.numbers)
        arguments = self.geometry(graph), array(species), array(self._states(graph, species).to(graph.positions))
        for layout in self.basis.sample_layouts(source, samples, bool(responses), arguments[2].dtype):
            G, sums = self.basis.run(layout, None, *arguments, gradient=bool(responses))
            results = energy_results(graph, G[0], sums, responses, {}) if responses else {}
            for irreps in torch.from_numpy(G.T).to(graph.positions).split(self.heads[source].width, dim=1):
                yield irreps, results
