"""Running the fused kernel of the complete basis, on several threads."""

from collections.abc import Mapping, Sequence
from itertools import chain, cycle, groupby, islice
from operator import is_
from threading import get_ident
from typing import Any

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor

from ...graph import Graph
from ...kernels.bonds import Geometry
from ...kernels.energy import LINEAR, NO_CORE, Form
from ...kernels.fused import Sums, Work, predict, work_for
from ...kernels.halo import Halo
from ...kernels.threads import in_parallel, shares_for
from ...kernels.tiles import tiled
from ...nn import OneParticleBasis
from ..head import Head
from .layout import Layout, lay_out

WORK_PER_THREAD = 60_000
"""A thread gets at least this many terms times tiles. Waking it for less costs more than it saves."""

_NOTHING = np.empty((0, 0))


class FusedBasis:
    """The complete basis of all heads in the fused kernel. Its tables are kept until the weights change."""

    def __init__(self, base: OneParticleBasis, heads: Mapping[str, Head]) -> None:
        self.base, self.heads = base, heads
        self.numbers = [atomic_numbers[symbol] for symbol in base.elements]
        self._layouts: dict[Any, Layout] = {}
        self._samples: dict[Any, tuple[list[Any], list[Layout]]] = {}

    def layout(self, names: Sequence[str], dtype: Any) -> Layout:
        """Return the tables of the named heads with their present weights, in this NumPy dtype."""
        expansions = [expansion for name in names for expansion in self.heads[name].contraction.expansions]
        folded, key = [expansion.fold() for expansion in expansions], (*names, dtype)
        if key not in self._layouts or not all(map(is_, folded, self._layouts[key].folded)):
            self._layouts[key] = lay_out(self.base, expansions, folded, dtype)
        return self._layouts[key]

    def states(self, graph: Graph, species: Tensor) -> Tensor:
        """Return the functions of each atom's inputs as (states, atoms). A model without inputs has none."""
        return self.base.states(graph, species) if self.base.states else torch.empty(0, len(species))

    def sums(self, geometry: Geometry, S: np.ndarray, gradient: bool) -> Sums:
        """Return sums of zero for the states S (states, atoms), with key for the derivatives if `gradient`."""
        rows, elements = len(geometry.positions) if gradient else 0, len(self.numbers)
        shapes = (rows, 3), (len(geometry.cells), 3, 3), (len(S), rows)
        return Sums._make([*map(np.zeros, shapes), np.full((elements, elements), np.inf)])

    def run(
        self,
        layout: Layout,
        head: Head | None,
        geometry: Geometry,
        species: np.ndarray,
        S: np.ndarray,
        gradient: bool,
        seeds: np.ndarray | None = None,
        halo: Halo | None = None,
    ) -> tuple[np.ndarray, Sums]:
        """Return the outputs of a layout as (outputs, atoms), and the sums over all threads.

        Args:
            layout: The polynomials to evaluate.
            head: The head whose embedding and core are to be applied, if any.
            geometry: The structures and their bonds.
            species: The element index of each atom, as (atoms,).
            S: The functions of each atom's inputs, as (states, atoms), in the precision to compute in.
            gradient: Whether the sums are to hold derivatives.
            seeds: If given, as (outputs, atoms), the derivatives are those of Σ seeds · outputs, and not of the first
                output.
            halo: Which atoms are owned, if the system is divided. Only those are evaluated.
        """
        G = np.zeros((layout.centres[0].outputs, len(species)), S.dtype)
        tiles = tiled(species[: halo.owned] if halo else species, S.dtype)
        seeds = G[:0] if seeds is None else seeds
        forms = {k: self._forms(head, k) for k in set(tiles.kind.tolist())}
        centre = layout.centres[tiles.kind[0]]
        cost = len(tiles.kind) * (len(centre.c) + len(centre.pooling.radial) * geometry.bonds.longest)
        threads = max(1, min(torch.get_num_threads(), len(tiles.kind) // 2, cost // WORK_PER_THREAD))
        ends = [0, *(round(fraction * len(tiles.kind)) for fraction in shares_for(threads, cost // WORK_PER_THREAD))]
        scratch: dict[tuple[int, int], Work] = {}  # by thread and element

        def work(share: int) -> Sums:
            sums, start = self.sums(geometry, S, gradient), ends[share]
            for k, run in groupby(tiles.kind[start : ends[share + 1]].tolist()):
                key, stop = (get_ident(), k), start + len(list(run))
                if key not in scratch:
                    scratch[key] = work_for(layout.centres[k], geometry, gradient)
                own = tiles.items[start:stop]
                predict(G, sums, seeds, k, layout.centres[k], forms[k], geometry, S, own, scratch[key])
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

    def sample_layouts(self, source: str, samples: Sequence[Tensor], apart: bool, dtype: Any) -> list[Layout]:
        """Return the layouts for samples of a head's weights, with one for each sample if they are kept `apart`.

        Otherwise there is one layout, whose outputs are those of all samples, so that they share the atomic base.
        """
        key = source, apart, dtype
        if key not in self._samples or not all(map(is_, samples, self._samples[key][0])):
            expansions = self.heads[source].contraction.expansions[: len(samples)]
            folded = [
                [e.folded(x.to(e.weight)) for e, x in zip(expansions, weights, strict=True)]
                for weights in zip(*samples, strict=True)
            ]
            groups = folded if apart else [list(chain(*folded))]
            layouts = [lay_out(self.base, list(islice(cycle(expansions), len(own))), own, dtype) for own in groups]
            self._samples[key] = list(samples), layouts
        return self._samples[key][1]

    def _forms(self, head: Head | None, element: int) -> tuple[Form, Form]:
        embedding, core = (head.embedding, head.core) if head else (None, None)
        return (
            Form(LINEAR, _NOTHING) if embedding is None else embedding.form(element),
            Form(NO_CORE, _NOTHING) if core is None else core.form(element, self.numbers),
        )
