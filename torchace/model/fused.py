"""Prediction through the fused kernel, for whenever nothing is to be differentiated afterwards."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import is_
from threading import get_ident
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..graph import Graph, geometry_of
from ..kernels.backend import array, uses_kernels
from ..kernels.bonds import Geometry, sort_bonds
from ..kernels.energy import LINEAR, NO_CORE, Form
from ..kernels.fused import Sums, Work, predict, work_for
from ..kernels.threads import in_parallel, shares_for
from ..kernels.tiles import tiled
from ..nn import OneParticleBasis
from ..properties import Property
from .head import ATOMIC_ENERGIES, Head
from .layout import Layout, lay_out
from .responses import from_gradient, outside_inference_mode, perturb

WORK_PER_THREAD = 60_000
"""Terms times tiles. Waking a thread for less than this costs more than it saves."""

_NOTHING = np.empty((0, 0))


class FusedPath:
    """The energy and its responses take one pass of the kernel, and all other properties together another."""

    def __init__(self, base: OneParticleBasis, heads: Mapping[str, Head]) -> None:
        self.base, self.heads = base, heads
        self.numbers = [atomic_numbers[symbol] for symbol in base.elements]
        self._layouts: dict[Any, Layout] = {}

    def can_give(self, targets: Sequence[Property]) -> bool:
        """The kernel runs on a CPU, knows no layers, and takes one backward pass."""
        if not targets or any(target.takes_several_passes for target in targets):
            return False
        has_layers = any(head.maps for head in self.heads.values())
        return not has_layers and uses_kernels(self.base.backend, self.base.radial.cutoffs)

    def can_stand_in(self, graph: Graph, targets: Sequence[Property]) -> bool:
        """For the modules, which are needed if autograd is to differentiate the results, backwards or forwards."""
        if torch.is_grad_enabled() or not self.can_give(targets):
            return False
        tensors = graph.positions, graph.cell, graph.total_charge, *graph.inputs.values()
        return all(unpack_dual(x).tangent is None for x in tensors)

    def of_graph(self, graph: Graph, targets: Sequence[Property]) -> dict[str, Tensor]:
        """With the graph's own edges and precision."""
        with outside_inference_mode(graph) as graph:
            species = array(self.base.species(graph.numbers))
            bonds = sort_bonds(array(graph.edge_index), array(graph.shifts), species, len(self.numbers))
            return self(graph, geometry_of(graph, bonds), targets, array(graph.cell).dtype)[0]

    def __call__(
        self, graph: Graph, geometry: Geometry, targets: Sequence[Property], dtype: Any
    ) -> tuple[dict[str, Tensor], np.ndarray]:
        """The targets, and the shortest distances (elements, elements). The edges are the geometry's."""
        sources = list(dict.fromkeys("energy" if p == ATOMIC_ENERGIES else p.source for p in targets))
        responses = [target for target in targets if target.derivative]
        species = self.base.species(graph.numbers)
        inputs = {response.by for response in responses} - {"positions", "strain"}
        with torch.set_grad_enabled(bool(inputs)):
            perturbed, changes = perturb(graph, inputs) if inputs else (graph, {})
            S = self.base.states(perturbed, species) if self.base.states else torch.empty(0, len(species))
        arguments = geometry, array(species), array(S).astype(dtype, copy=False)

        results, others = {}, [name for name in sources if name != "energy"]
        if others:
            G, sums = self._run(others, *arguments, gradient=False)
            widths = [self.heads[name].width for name in others]
            for name, irreps in zip(others, torch.from_numpy(G.T).to(graph.positions).split(widths, 1), strict=True):
                results[name] = self.heads[name].readout(irreps, graph, geometry=geometry)
        if "energy" in sources:
            G, sums = self._run(["energy"], *arguments, gradient=bool(responses))
            results[ATOMIC_ENERGIES.name] = torch.from_numpy(G[0]).to(graph.positions)
            results["energy"] = graph.sum(results[ATOMIC_ENERGIES.name])
            gradients = {
                "positions": torch.from_numpy(sums.by_positions),
                "strain": torch.from_numpy(sums.by_strain + sums.by_strain.mT) / 2,
            }
            if changes:
                by_states = torch.from_numpy(sums.by_states).to(S)
                gradients |= zip(changes, torch.autograd.grad(S, list(changes.values()), by_states), strict=True)
            results |= {p.name: from_gradient(p, gradients[p.by].to(graph.positions), graph) for p in responses}
        return {target.name: results[target.name] for target in targets}, np.sqrt(sums.shortest)

    def _layout(self, names: Sequence[str], dtype: Any) -> Layout:
        expansions = [expansion for name in names for expansion in self.heads[name].contraction.expansions]
        folded, key = [expansion.fold() for expansion in expansions], (*names, dtype)
        if key not in self._layouts or not all(map(is_, folded, self._layouts[key].folded)):
            self._layouts[key] = lay_out(self.base, expansions, folded, dtype)
        return self._layouts[key]

    def _run(
        self, names: Sequence[str], geometry: Geometry, species: np.ndarray, S: np.ndarray, gradient: bool
    ) -> tuple[np.ndarray, Sums]:
        """The outputs as (outputs, atoms), and the sums over all threads."""
        layout = self._layout(names, S.dtype)
        atoms, elements = len(species), len(self.numbers)
        G, tiles = np.empty((layout.centres[0].outputs, atoms), S.dtype), tiled(species, S.dtype)
        forms = {k: self._forms(self.heads[names[0]], k) for k in set(tiles.kind.tolist())}
        centre = layout.centres[tiles.kind[0]]
        cost = len(tiles.kind) * (len(centre.c) + len(centre.pooling.radial) * geometry.bonds.longest)
        threads = max(1, min(torch.get_num_threads(), len(tiles.kind) // 2, cost // WORK_PER_THREAD))
        ends = [0, *(round(fraction * len(tiles.kind)) for fraction in shares_for(threads, cost // WORK_PER_THREAD))]
        rooms: dict[tuple[int, int], Work] = {}

        def work(share: int) -> Sums:
            rows = atoms if gradient else 0
            shapes = (rows, 3), (len(geometry.cells), 3, 3), (len(S), rows)
            sums = Sums._make([*map(np.zeros, shapes), np.full((elements, elements), np.inf)])
            start = ends[share]
            for k, run in groupby(tiles.kind[start : ends[share + 1]].tolist()):
                room, stop = (get_ident(), k), start + len(list(run))
                if room not in rooms:
                    rooms[room] = work_for(layout.centres[k], geometry, gradient)
                predict(G, sums, k, layout.centres[k], forms[k], geometry, S, tiles.items[start:stop], rooms[room])
                start = stop
            return sums

        total, *others = in_parallel(work, len(ends) - 1, threads)
        for sums in others:
            for whole, part in zip(total[:3], sums[:3], strict=True):
                whole += part
            np.minimum(total.shortest, sums.shortest, out=total.shortest)
        G = G.astype(float, copy=False)
        G[0] += layout.constants[species]
        return G, total

    def _forms(self, head: Head, element: int) -> tuple[Form, Form]:
        return (
            Form(LINEAR, _NOTHING) if head.embedding is None else head.embedding.form(element),
            Form(NO_CORE, _NOTHING) if head.core is None else head.core.form(element, self.numbers),
        )
