"""The model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from ..basis.cartesian import CartesianBasis
from ..basis.tables import CouplingTable
from ..graph import Graph, check_graph, geometry_of, require_cutoff
from ..kernels.backend import array, uses_kernels
from ..kernels.bonds import Geometry, sort_bonds
from ..neighbours import NO_EDGES, OVERLAP, VerletList, check_geometry, neighbours
from ..nn import SymmetricContraction
from ..nn.network import BINDING, Features
from ..properties import BUILT_IN, BY_POSITIONS, Property
from .build import Tables, build_atomic_base, build_layers, build_readout, build_tables
from .config import ModelConfig
from .domain import Domain, training_charge
from .fused import FusedPath
from .head import ATOMIC_ENERGIES, Environment, Head
from .outputs import cheap_responses, expanded_properties, resolved
from .parts import build_part
from .responses import outside_inference_mode, perturb, responding
from .uncertainty import SUFFIXES, Posterior, uncertainties

__all__ = ["ACE"]


class ACE(nn.Module):
    """An atomic cluster expansion of several properties over one atomic base. Its weights start at zero.

    Args:
        config: The basis. `elements`, `cutoff`, and `max_degree` or channels must be set.
        properties: Names of built-in properties, or `Property` values. An energy brings the per-atom `energies` and
            all its responses with it, such as `forces`, and any of those brings the energy.
        tables: Saved tables, to use instead of building them.

    Attributes:
        properties: Everything that it predicts, by name.
        on_request: Born charges, Raman tensors and the Hessian, where it has their source but was not given them.
        inputs: The symmetry of everything that it depends on besides species and geometry, by name.
        heads: The contraction and the readout of each property that is not derived from another.
        layers: The learned layers that all heads share, if it has channels.
        posterior: Of the last layer, if training has left one.
        metadata: Plain data that is saved with the model. Training notes here how it read the labels.
    """

    @torch.inference_mode(False)  # Autograd could not use tensors that were made in that mode.
    def __init__(
        self, config: ModelConfig, properties: Iterable[str | Property], *, tables: Tables | None = None
    ) -> None:
        super().__init__()
        if not config.elements or config.cutoff is None:
            raise ValueError("a model needs elements and a cutoff in its config; only training can choose them")
        self.config = config = config.with_preset()
        self.metadata: dict[str, Any] = {}
        self.posterior: Posterior | None = None
        targets = resolved(properties, config)
        expanded = expanded_properties(targets, config)
        self.tables = tables = tables or build_tables(config, expanded)

        self.atomic_base = build_atomic_base(config, tables)
        self.inputs = {used.tensor.name: used.tensor for used in self.atomic_base.inputs}
        self.heads = {
            target.name: self._head(target, cartesian, couplings)
            for target, cartesian, couplings in zip(expanded, tables.cartesian, tables.couplings, strict=True)
        }
        # Registered by position: a property's name can be any text, and a child module's cannot.
        self.outputs = nn.ModuleList(self.heads.values())
        self.layers = build_layers(config, tables)
        self.has_basis = any(head.has_basis for head in self.heads.values())
        self._set_reference_energies(config.reference_energies or {})
        self._fused = FusedPath(self.atomic_base, self.heads)

        self.properties = {target.name: target for target in expanded} | cheap_responses(self.heads, config)
        if "energy" in self.heads:
            self.properties[ATOMIC_ENERGIES.name] = ATOMIC_ENERGIES
        self.properties |= {target.name: target for target in targets if target.derivative}
        self.on_request = {
            name: p
            for name, p in BY_POSITIONS.items()
            if name not in self.properties and self.properties.get(p.source) == BUILT_IN[p.source]
        }

    def _head(self, target: Property, cartesian: CartesianBasis, couplings: Sequence[CouplingTable]) -> Head:
        readout = build_readout(self.config, self.tables, target, cartesian)
        embedding, core = (self.tables.embedding, self.tables.core) if target.name == "energy" else (None, None)
        irreps = f"{len(couplings)}x0e" if embedding else readout.irreps_in
        contraction = SymmetricContraction(self.atomic_base, irreps, tables=couplings)
        for density in contraction.expansions[1:] if embedding else ():
            density.active[:, 0] = False  # A lone atom keeps its reference energy.
        return Head(contraction, readout, build_part(embedding), build_part(core), self.config.channels or 0)

    @torch.no_grad()
    def _set_reference_energies(self, energies: Mapping[str, float]) -> None:
        """They are the energy's constants, and all its other terms are made zero for a lone atom."""
        if not energies or "energy" not in self.heads:
            return
        if unknown := energies.keys() - set(self.elements):
            raise ValueError(f"reference_energies has {', '.join(sorted(unknown))}, which is not among the elements")
        head, elements = self.heads["energy"], [self.elements.index(symbol) for symbol in energies]
        constants = head.contraction.expansions[0].weight[:, 0]
        constants[elements] = constants.new_tensor(list(energies.values()))
        self.config = replace(self.config, reference_energies={**(self.config.reference_energies or {}), **energies})
        if self.layers is not None:
            self.layers.add_references(elements)
            head.maps[0].source = BINDING

    @property
    def cutoff(self) -> float:
        """The range that a neighbour list must cover, in Å."""
        return self.atomic_base.cutoff

    @property
    def elements(self) -> tuple[str, ...]:
        return self.atomic_base.elements

    @property
    def reference_energies(self) -> dict[str, float]:
        """The energies of lone atoms in eV, for the elements of the config's `reference_energies`."""
        if "energy" not in self.heads:
            return {}
        constants = self.heads["energy"].contraction.expansions[0].weight[:, 0].tolist()
        return {symbol: constants[self.elements.index(symbol)] for symbol in self.config.reference_energies or ()}

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.elements, self.cutoff, self.metadata)

    def describe(self, name: str) -> Property:
        """Any of `properties` or of `on_request`."""
        if (found := self.properties.get(name, self.on_request.get(name))) is None:
            raise ValueError(
                f"the model does not predict '{name}'; it predicts {', '.join(self.properties | self.on_request)}"
            )
        return found

    def source(self, name: str) -> str:
        """The head that a property comes from."""
        return "energy" if self.describe(name) == ATOMIC_ENERGIES else self.describe(name).source

    def features(self, graph: Graph) -> Features | None:
        """What the layers give, if there are any."""
        if self.layers is None:
            return None
        require_cutoff(graph, self.layers.radial.cutoff)
        species, states = self.atomic_base.species(graph.numbers), self.atomic_base.states
        return self.layers(graph, species, [read(graph, species) for read in states.readers] if states else [])

    def environment(
        self, graph: Graph, sources: Iterable[str], base: Callable[[Graph], Tensor] | None = None
    ) -> Environment:
        A = (base or self.atomic_base)(graph) if any(self.heads[name].has_basis for name in sources) else None
        return Environment(graph, self.atomic_base.species(graph.numbers), A, self.features(graph))

    def graph(self, structures: Atoms | Sequence[Atoms]) -> Graph:
        """The model's input for ASE structures, on its device and in its precision.

        Structures that state no total charge have that of the training.
        """
        like, charge = self.atomic_base.radial.cutoffs, training_charge(self.metadata)
        graph = Graph.from_atoms(structures, self.cutoff, self.inputs.values(), total_charge=charge)
        return graph.to(like.device, like.dtype)

    def forward(self, graph: Graph, properties: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The named properties, or all, each as (atoms or structures, 3, ..., 3).

        Responses such as forces are also given under `torch.no_grad()` and `torch.inference_mode()`. Outside those
        they can be differentiated again.
        """
        names = self._names(properties)
        if self.atomic_base.backend != "export":
            check_graph(graph, self.cutoff)
        with outside_inference_mode(graph) as graph:
            if self._fuses(names) and not _is_differentiated(graph):
                species = array(self.atomic_base.species(graph.numbers))
                bonds = sort_bonds(array(graph.edge_index), array(graph.shifts), species, len(self.elements))
                return self._evaluate_fused(graph, geometry_of(graph, bonds), names, array(graph.cell).dtype)[0]
            folded = {name: self.heads[name].contraction.fold() for name in self._sources(names)}
            return self._evaluate(graph, names, folded)

    def _names(self, properties: Iterable[str] | None) -> list[str]:
        return (
            [properties] if isinstance(properties, str) else list(self.properties if properties is None else properties)
        )

    def _sources(self, names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(map(self.source, names)))

    def _fuses(self, names: Sequence[str]) -> bool:
        """Whether the fused kernel can give these properties."""
        single_pass = not any(self.describe(name).takes_several_passes for name in names)
        on_cpu = uses_kernels(self.atomic_base.backend, self.atomic_base.radial.cutoffs)
        return bool(names) and single_pass and on_cpu and self.layers is None

    def _evaluate_fused(
        self, graph: Graph, geometry: Geometry, names: Sequence[str], dtype: np.dtype
    ) -> tuple[dict[str, Tensor], np.ndarray]:
        responses = [self.describe(name) for name in names if self.describe(name).derivative]
        results, shortest = self._fused(graph, geometry, self._sources(names), responses, dtype)
        return {name: results[name] for name in names}, shortest

    def _evaluate(self, graph: Graph, names: Sequence[str], folded: dict[str, list[Tensor]]) -> dict[str, Tensor]:
        """`forward`, given the folded coefficients of the heads that it needs."""
        results = self._irreps_and_results(graph, names, folded)[1]
        return {name: results[name] if torch.is_grad_enabled() else results[name].detach() for name in names}

    def _irreps_and_results(
        self,
        graph: Graph,
        names: Sequence[str],
        folded: dict[str, list[Tensor]],
        base: Callable[[Graph], Tensor] | None = None,
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Given a `base` with only the first atoms' rows, the results are those atoms' share."""
        irreps, results = {}, dict[str, Tensor]()
        with responding(graph, map(self.describe, names)) as (perturbed, with_responses):
            environment = self.environment(perturbed, folded, base)
            for source, coefficients in folded.items():
                irreps[source] = G = self.heads[source](environment, coefficients)
                G = nn.functional.pad(G, (0, 0, 0, graph.numbers.shape[0] - G.shape[0])) if base else G
                results |= with_responses(self.heads[source].results(G, perturbed))
        return irreps, results

    def predict(self, atoms: Atoms | Graph, properties: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """One structure's properties in Cartesian shape: (), (3, 3), (atoms, 3), ... A Hessian is (3N, 3N)."""
        return self._predict(atoms, self._names(properties), VerletList(self.cutoff), self.domain, None)

    def _predict(
        self, atoms: Atoms | Graph, names: Sequence[str], verlet: VerletList, domain: Domain, dtype: Any
    ) -> dict[str, np.ndarray]:
        """`predict`, with a neighbour list that may be left from an earlier call, and in any precision."""
        like = self.atomic_base.radial.cutoffs
        with torch.inference_mode(False), torch.no_grad():
            if isinstance(atoms, Atoms) and self._fuses(names):
                check_geometry(atoms)
                charge = training_charge(self.metadata)
                graph = Graph.from_lists([atoms], [NO_EDGES], self.inputs.values(), total_charge=charge)
                species = array(self.atomic_base.species(graph.numbers))
                geometry = geometry_of(graph, verlet.bonds(atoms, species, len(self.elements)))
                graph = graph if like.dtype == torch.float64 else graph.to(dtype=like.dtype)
                results, shortest = self._evaluate_fused(graph, geometry, names, dtype or array(like).dtype)
                if shortest.min() < OVERLAP:
                    neighbours(atoms, 2 * OVERLAP)  # Which names the atoms.
            else:
                results = self(graph := self._single(atoms), names)
                species, geometry = array(self.atomic_base.species(graph.numbers)), geometry_of(graph)
            domain.check(graph, geometry, species, (self.heads[name].readout for name in self._sources(names)))
        return {name: _of_one(value.numpy(force=True), self.describe(name)) for name, value in results.items()}

    def _single(self, atoms: Atoms | Graph) -> Graph:
        graph = atoms if isinstance(atoms, Graph) else self.graph(atoms)
        if len(graph.cell) > 1:
            raise ValueError(f"predict takes one structure, not {len(graph.cell)}; call the model on their graph")
        return graph

    def uncertainty(self, atoms: Atoms | Graph, properties: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """Standard deviations of one structure's properties, or of all that the model has a posterior of.

        `NAME_uncertainty` has the property's shape. `NAME_atom_uncertainty` is one number for each atom, and
        `NAME_structure_uncertainty` one for the structure.
        """
        with torch.inference_mode(False), torch.no_grad():
            names = self.uncertain() or list(self.properties) if properties is None else self._names(properties)
            found, results = uncertainties(self, self._single(atoms), names), dict[str, np.ndarray]()
        for name in names:
            whole, of_atoms, of_structure = (found[name + suffix].numpy(force=True) for suffix in SUFFIXES)
            parts = _of_one(whole, self.describe(name)), of_atoms, of_structure[0, ...]
            results |= {name + suffix: part for suffix, part in zip(SUFFIXES, parts, strict=True)}
        return results

    def uncertain(self) -> list[str]:
        """The properties that have uncertainties."""
        return [name for name in self.properties if self.posterior and self.source(name) in self.posterior.samples]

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
            value = _of_one(self(graph, [name])[name], self.describe(name))
            rows = [
                torch.autograd.grad(x, changes[by], retain_graph=True, materialize_grads=True)[0]
                for x in value.flatten()
            ]
        jacobian = torch.stack([_of_one(row, variables[by]) for row in rows])
        return jacobian.reshape(value.shape + jacobian.shape[1:]).cpu().numpy()


def _is_differentiated(graph: Graph) -> bool:
    """By autograd, in its backward or its forward mode."""
    tensors = graph.positions, graph.cell, graph.total_charge, *graph.inputs.values()
    return torch.is_grad_enabled() or any(unpack_dual(x).tangent is not None for x in tensors)


def _of_one(value: Any, tensor: Property) -> Any:
    """Without the structure axis, for a batch of one."""
    if tensor.form == "hessian":
        return value.reshape(value.shape[-1], value.shape[-1])
    if tensor.form == "jacobian":
        return value.reshape(*value.shape[:-1], -1, 3)
    return value if tensor.per_atom else value[0, ...]
