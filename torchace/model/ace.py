"""The model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from ..graph import Graph
from ..kernels.backend import array, uses_kernels
from ..kernels.bonds import Bonds, sort_bonds
from ..neighbours import OVERLAP, VerletList, check_geometry, neighbours
from ..nn import Readout, SymmetricContraction
from ..properties import BUILT_IN, Property
from .build import Tables, build_atomic_base, build_tables
from .config import ModelConfig
from .fused import FusedPath
from .head import ATOMIC_ENERGIES, Head
from .parts import build_part
from .responses import differentiate, perturb

__all__ = ["ACE"]

_NO_EDGES = np.empty((2, 0), int), np.empty((0, 3))


class ACE(nn.Module):
    """An atomic cluster expansion of several properties over one atomic base. Its weights start at zero.

    Args:
        config: The basis. `elements`, `cutoff` and `max_degree` must be set.
        properties: Names of built-in properties, or `Property` values. An energy brings the per-atom `energies` and
            all its responses with it, such as `forces`, and any of those brings the energy.
        tables: Saved tables, to use instead of building them.

    Attributes:
        properties: Everything that it predicts, by name.
        inputs: The symmetry of everything that it depends on besides species and geometry, by name.
        heads: The contraction and the readout of each property that is not derived from another.
        metadata: Plain data that is saved with the model. Training notes here how it read the labels.
    """

    def __init__(
        self, config: ModelConfig, properties: Iterable[str | Property], *, tables: Tables | None = None
    ) -> None:
        super().__init__()
        if not config.elements or config.cutoff is None:
            raise ValueError("a model needs elements and a cutoff in its config; only training can choose them")
        self.config = config
        self.metadata: dict[str, Any] = {}
        expanded = expanded_properties(properties, config)
        self.tables = tables = tables or build_tables(config, expanded)

        self.atomic_base = build_atomic_base(config, tables)
        self.inputs = {used.tensor.name: used.tensor for used in self.atomic_base.inputs}
        self.heads: dict[str, Head] = {}
        for target, cartesian, couplings in zip(expanded, tables.cartesian, tables.couplings, strict=True):
            readout = Readout(target, basis=cartesian)
            parts = (tables.embedding, tables.core) if target.name == "energy" else (None, None)
            irreps = f"{len(couplings)}x0e" if parts[0] else readout.irreps_in
            contraction = SymmetricContraction(self.atomic_base, irreps, tables=couplings)
            for density in contraction.expansions[1:] if parts[0] else ():
                density.active[:, 0] = False  # A lone atom keeps its reference energy.
            self.heads[target.name] = Head(contraction, readout, *map(build_part, parts))
        # Registered by position: a property's name can be any text, and a child module's cannot.
        self.outputs = nn.ModuleList(self.heads.values())
        self._fused = FusedPath(self.atomic_base, self.heads)

        self.properties = {target.name: target for target in expanded}
        responses = (p for p in BUILT_IN.values() if p.derivative and p.source in self.heads and config.can_predict(p))
        self.properties |= {response.name: config.adapted(response) for response in responses}
        if "energy" in self.heads:
            self.properties[ATOMIC_ENERGIES.name] = ATOMIC_ENERGIES

    @property
    def cutoff(self) -> float:
        """The range that a neighbour list must cover, in Å."""
        return self.atomic_base.cutoff

    @property
    def elements(self) -> tuple[str, ...]:
        return self.atomic_base.elements

    def source(self, name: str) -> str:
        """The head that a property comes from."""
        if name not in self.properties:
            raise ValueError(f"the model does not predict '{name}'; it predicts {', '.join(self.properties)}")
        return "energy" if self.properties[name] == ATOMIC_ENERGIES else self.properties[name].source

    def graph(self, structures: Atoms | Sequence[Atoms]) -> Graph:
        """The model's input for ASE structures, on its device and in its precision."""
        like = self.atomic_base.radial.cutoffs
        return Graph.from_atoms(structures, self.cutoff, self.inputs.values()).to(like.device, like.dtype)

    def forward(self, graph: Graph, properties: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The named properties, or all, each as (atoms or structures, 3, ..., 3).

        Responses such as forces are also given under `torch.no_grad()`, and can be differentiated again outside it.
        """
        names = self._names(properties)
        tensors = graph.positions, graph.cell, graph.total_charge, *graph.inputs.values()
        if self._fuses(names) and not torch.is_grad_enabled() and all(unpack_dual(x).tangent is None for x in tensors):
            species = array(self.atomic_base.species(graph.numbers))
            bonds = sort_bonds(array(graph.edge_index), array(graph.shifts), species, len(self.elements))
            return self._evaluate_fused(graph, bonds, names, array(graph.cell).dtype)[0]
        return self._evaluate(
            graph, names, {source: self.heads[source].contraction.fold() for source in self._sources(names)}
        )

    def _names(self, properties: Iterable[str] | None) -> list[str]:
        return (
            [properties] if isinstance(properties, str) else list(self.properties if properties is None else properties)
        )

    def _sources(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(map(self.source, names)))

    def _fuses(self, names: Sequence[str]) -> bool:
        return bool(names) and uses_kernels(self.atomic_base.backend, self.atomic_base.radial.cutoffs)

    def _evaluate_fused(
        self, graph: Graph, bonds: Bonds, names: Sequence[str], dtype: np.dtype
    ) -> tuple[dict[str, Tensor], np.ndarray]:
        responses = [self.properties[name] for name in names if self.properties[name].derivative]
        results, shortest = self._fused(graph, bonds, self._sources(names), responses, dtype)
        return {name: results[name] for name in names}, shortest

    def _evaluate(self, graph: Graph, names: Sequence[str], folded: dict[str, list[Tensor]]) -> dict[str, Tensor]:
        """`forward`, given the folded coefficients of the heads that it needs."""
        results = self._irreps_and_results(graph, names, folded, self.atomic_base)[1]
        return {name: results[name] if torch.is_grad_enabled() else results[name].detach() for name in names}

    def _irreps_and_results(
        self, graph: Graph, names: Sequence[str], folded: dict[str, list[Tensor]], base: Callable[[Graph], Tensor]
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """If `base` gives only the first atoms' rows, the results are those atoms' share."""
        responses = [self.properties[name] for name in names if self.properties[name].derivative]
        differentiable, irreps, results = torch.is_grad_enabled(), {}, {}
        with torch.set_grad_enabled(differentiable or bool(responses)):
            perturbed, changes = perturb(graph, {response.by for response in responses})
            species, A = self.atomic_base.species(graph.numbers), base(perturbed)
            for source, coefficients in folded.items():
                irreps[source] = G = self.heads[source](A, perturbed, species, coefficients)
                if base is not self.atomic_base:
                    G = nn.functional.pad(G, (0, 0, 0, species.shape[0] - G.shape[0]))
                results |= self.heads[source].results(G, perturbed)
                if own := [response for response in responses if response.source == source]:
                    results |= differentiate(results[source], own, changes, graph, differentiable)
        return irreps, results

    def predict(self, atoms: Atoms | Graph, properties: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """One structure's properties in Cartesian shape: (), (3, 3), (atoms, 3), ..."""
        return self._predict(atoms, self._names(properties), VerletList(self.cutoff), None)

    def _predict(
        self, atoms: Atoms | Graph, names: Sequence[str], verlet: VerletList, dtype: Any
    ) -> dict[str, np.ndarray]:
        """`predict`, with a neighbour list that may be left from an earlier call, and in any precision."""
        like = self.atomic_base.radial.cutoffs
        with torch.inference_mode(False), torch.no_grad():
            if isinstance(atoms, Atoms) and self._fuses(names):
                check_geometry(atoms)
                graph = Graph.from_lists([atoms], [_NO_EDGES], self.inputs.values())
                bonds = verlet.bonds(atoms, array(self.atomic_base.species(graph.numbers)), len(self.elements))
                graph = graph if like.dtype == torch.float64 else graph.to(dtype=like.dtype)
                results, shortest = self._evaluate_fused(graph, bonds, names, dtype or array(like).dtype)
                if shortest.min() < OVERLAP:
                    neighbours(atoms, 2 * OVERLAP)  # Which names the atoms.
            else:
                graph = atoms if isinstance(atoms, Graph) else self.graph(atoms)
                if len(graph.cell) > 1:
                    raise ValueError(
                        f"predict takes one structure, not {len(graph.cell)}; call the model on their graph"
                    )
                results = self(graph, names)
        return {name: _of_one(value.numpy(force=True), self.properties[name]) for name, value in results.items()}

    def jacobian(self, atoms: Atoms, name: str, by: str) -> np.ndarray:
        """The derivative of any property by an input or by the `positions`, with one backward pass per component.

        Its shape is the property's followed by the input's: (3, atoms, 3) for a dipole by moments.
        """
        self.source(name)
        variables = {"positions": BUILT_IN["forces"], **self.inputs}
        if by not in variables:
            raise ValueError(f"the model does not depend on '{by}'; it depends on {', '.join(variables)}")
        with torch.inference_mode(False), torch.enable_grad():
            graph, changes = perturb(self.graph(atoms), [by])
            value = _of_one(self(graph, [name])[name], self.properties[name])
            rows = [
                torch.autograd.grad(x, changes[by], retain_graph=True, materialize_grads=True)[0]
                for x in value.flatten()
            ]
        jacobian = torch.stack([_of_one(row, variables[by]) for row in rows])
        return jacobian.reshape(value.shape + jacobian.shape[1:]).cpu().numpy()


def _of_one(value: Any, tensor: Property) -> Any:
    """Without the structure axis, for a batch of one."""
    return value if tensor.per_atom else value[0, ...]


def expanded_properties(properties: Iterable[str | Property], config: ModelConfig) -> list[Property]:
    """The properties that need an expansion of their own in order to predict the given ones."""
    expanded: dict[str, Property] = {}
    for target in [properties] if isinstance(properties, str) else properties:
        if isinstance(target, str):
            if target not in BUILT_IN:
                raise ValueError(f"'{target}' is not one of {', '.join(BUILT_IN)}; describe it with a Property")
            target = BUILT_IN[target]
        target = config.adapted(target)
        if target.derivative:
            if target.name not in BUILT_IN or target != config.adapted(BUILT_IN[target.name]):
                raise ValueError(
                    f"'{target.name}' is a derivative, and only built-in ones are properties; see ACE.jacobian"
                )
            target = BUILT_IN[target.source]
        if expanded.setdefault(target.name, target) != target:
            raise ValueError(f"two different properties are named '{target.name}'")
    if not expanded:
        raise ValueError("a model needs at least one property")
    if "energy" in expanded and ATOMIC_ENERGIES.name in expanded:
        raise ValueError("'energies' are the atoms' shares of 'energy'; give your own per-atom property another name")
    return list(expanded.values())
