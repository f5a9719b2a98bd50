"""The model."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from ..graph import Graph, check_graph, require_cutoff
from ..nn import Readout
from ..nn.hooks import overrides
from ..nn.module import require_dtype
from ..nn.network import Features
from ..polarization import PointCharges
from ..properties import OWN_CHARGE, Property
from ..responses import responding
from ..runtime.base import ChargeCarrier, Model, requested, sources_of
from ..runtime.predictor import Predictor, jacobian, single_graph, without_structure_axis
from ..terms.fused.short_range import FusedPath
from ..terms.head import ATOMIC_ENERGIES, Environment, set_reference_energies
from .build import Tables, build_atomic_base, build_head, build_layers, build_tables
from .config import ModelConfig
from .long_range import LongRange, build_electrostatics, by_products, with_bare
from .outputs import cheap_responses, expanded_properties, resolved, responses_on_request
from .uncertainty import SUFFIXES, Posterior, uncertainties

__all__ = ["ACE"]


class ACE(Model):
    """An atomic cluster expansion of several properties over one atomic base. Its predictions start at zero.

    Args:
        config: The basis. `elements`, `cutoff`, and `max_degree` or channels must be set.
        properties: Names of built-in properties, or `Property` values. An energy brings the per-atom `energies` and
            all its responses with it, such as `forces`, and any of those brings the energy.
        tables: Saved tables, to use instead of building them.
        seed: Of the first weights of layers and of an embedding network. By default they follow `torch.manual_seed`.

    Attributes:
        properties: Everything that it predicts, by name.
        on_request: Born charges, Raman tensors and the Hessian, where it has their source but was not given them.
        inputs: The symmetry of everything that it depends on besides species and geometry, by name.
        heads: The contraction and the readout of each property that is not derived from another.
        layers: The learned layers that all heads share, if it has channels.
        electrostatics: The rule for its own charges and their Coulomb energy, if it has those.
        posterior: Of the last layer, if training has left one.
        metadata: Plain data that is saved with the model. Training notes here how it read the labels.
    """

    fused: FusedPath

    @torch.inference_mode(False)  # Autograd could not use tensors that were made in that mode.
    def __init__(
        self,
        config: ModelConfig,
        properties: Iterable[str | Property],
        *,
        tables: Tables | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not config.elements or config.cutoff is None:
            raise ValueError("a model needs elements and a cutoff in its config; only training can choose them")
        self.config = config = config.with_preset()
        self.metadata = {}
        self.posterior: Posterior | None = None
        targets = resolved(properties, config)
        self.by_products = by_products(config, targets)
        config = with_bare(config, self.by_products)
        expanded = expanded_properties(targets, config)
        self.tables = tables = tables or build_tables(config, expanded)

        self.atomic_base = build_atomic_base(config, tables)
        self.inputs = {used.tensor.name: used.tensor for used in self.atomic_base.inputs}
        self.heads = {
            target.name: build_head(config, tables, self.atomic_base, target, position, seed)
            for position, target in enumerate(expanded)
        }
        # Registered by position: a property's name can be any text, and a child module's cannot.
        self.outputs = nn.ModuleList(self.heads.values())
        self.layers = build_layers(config, tables, seed)
        self.has_basis = any(head.has_basis for head in self.heads.values())
        self.electrostatics = build_electrostatics(config, np.asarray(tables.radial["cutoff"]))
        self.fused = FusedPath(self.atomic_base, self.heads, self.layers, self.electrostatics)

        hidden = self.electrostatics.sites if self.electrostatics else ()
        self.properties = {p.name: p for p in expanded if p.name not in hidden} | cheap_responses(self.heads, config)
        if "energy" in self.heads:
            self.properties[ATOMIC_ENERGIES.name] = ATOMIC_ENERGIES
            set_reference_energies(self.heads["energy"], self.layers, config.reference_energies or {})
        self.properties |= {target.name: target for target in targets if target.derivative}
        self.on_request = responses_on_request(self.properties)

    def forward(self, graph: Graph, properties: Iterable[str] | None = None) -> dict[str, Tensor]:
        """The named properties, or all, each as (atoms or structures, 3, ..., 3).

        Responses such as forces are also given under `torch.no_grad()` and `torch.inference_mode()`. Outside those
        they can be differentiated again.
        """
        names = requested(self, properties)
        targets, sources = [self.describe(name) for name in names], sources_of(self, names)
        if self.atomic_base.backend != "export":
            check_graph(graph, self.cutoff)
        if self.fused.can_stand_in(graph, targets) and not self._has_other_steps():
            return self.fused.of_graph(graph, targets)

        require_dtype("the graph's positions", graph.positions, self.atomic_base.radial.cutoffs.dtype)
        once = not torch.is_grad_enabled() and not any(target.is_pairwise for target in targets)
        evaluate = self.evaluator(sources, once)
        with responding(graph, targets) as (graph, with_responses):
            results = with_responses(evaluate(graph))
        return {name: results[name] if torch.is_grad_enabled() else results[name].detach() for name in names}

    def evaluator(self, sources: Sequence[str], once: bool) -> Callable[[Graph], dict[str, Tensor]]:
        """The weights are folded now, so that under `torch.no_grad()` autograd does not follow them later."""
        long_range = LongRange(self.electrostatics, self.heads, sources)
        folded = {name: self.heads[name].contraction.fold() for name in (*sources, *long_range.sites)}

        def evaluate(graph: Graph) -> dict[str, Tensor]:
            environment = self.environment(graph, folded)  # A: the sums over neighbours
            G = {name: self.heads[name](environment, folded[name]) for name in folded}  # the irreps of each atom
            results: dict[str, Tensor] = {}
            for source in sources:
                results |= self.heads[source].results(G[source], graph)  # Cartesian
            if long_range:
                shares = long_range.results(G, graph, environment.species, once)
                results |= {name: results[name] + share for name, share in shares.items()}
            return results

        return evaluate

    def environment(
        self, graph: Graph, sources: Iterable[str], base: Callable[[Graph], Tensor] | None = None
    ) -> Environment:
        """What the heads of these sources are computed from. `base` may stand in for the atomic base."""
        A = None
        if any(self.heads[source].has_basis for source in sources):
            A = self.atomic_base(graph) if base is None else base(graph)
        features = self.features(graph) if any(self.heads[source].maps for source in sources) else None
        return Environment(graph, self.atomic_base.species(graph.numbers), A, features)

    def features(self, graph: Graph, weights: Sequence[Tensor] | None = None) -> Features | None:
        """What the layers give, if there are any. `weights` is `layers.weights()`, for a caller who has it already."""
        if self.layers is None:
            return None
        require_cutoff(graph, self.layers.radial.cutoff)
        species, states = self.atomic_base.species(graph.numbers), self.atomic_base.states
        inputs = [] if states is None else [read(graph, species) for read in states.readers]
        return self.layers(graph, species, inputs, weights)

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

    @property
    def is_customised(self) -> bool:
        return super().is_customised or self._has_other_steps()

    def _has_other_steps(self) -> bool:
        """Tell whether a subclass or a hook changes any of the steps that the fused kernel stands in for."""
        return overrides(self, "evaluator", "environment", "features") or self.fused.skips_hooks

    def charge_carriers(self) -> list[ChargeCarrier] | None:
        carriers = super().charge_carriers() if "dipole" in self.heads else None
        if (
            carriers is not None
            and (charges := self.electrostatics)
            and (OWN_CHARGE in charges.sites or charges.fixed.any())
        ):
            carriers.append(self._electrostatic_point_charges)
        return carriers

    def _electrostatic_point_charges(self, graph: Graph) -> PointCharges:
        def own_charges() -> Tensor:
            head = self.heads[OWN_CHARGE]
            return head(self.environment(graph, [OWN_CHARGE]), head.contraction.fold())

        assert self.electrostatics is not None
        return self.electrostatics.point_charges(graph, self.atomic_base.species(graph.numbers), own_charges)

    def placed_charge(self, graph: Graph) -> float | None:
        if (charges := self.electrostatics) is None:
            return None
        species = self.atomic_base.species(graph.numbers)
        if OWN_CHARGE in charges.sites and self.heads[OWN_CHARGE].contraction.expansions[0].weight.any():
            return float(graph.total_charge.sum() - charges.formal[species].sum())
        return float(charges.fixed[species].sum())

    def targets(self) -> list[Property]:
        """The properties that it was built for, without their responses."""
        names = [name for name in self.heads if name in self.properties and name not in self.by_products]
        return [self.heads[name].readout.target for name in names]

    def readout_of(self, source: str) -> Readout:
        return self.heads[source].readout

    def predict(self, atoms: Atoms | Graph, properties: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """One structure's properties in Cartesian shape: (), (3, 3), (atoms, 3), ... A Hessian is (3N, 3N)."""
        return Predictor(self, self.domain)(atoms, requested(self, properties))

    def jacobian(self, atoms: Atoms, name: str, by: str) -> np.ndarray:
        """The derivative of any property by an input or by the `positions`, with one backward pass per component.

        Its shape is the property's followed by the input's: (3, atoms, 3) for a dipole by moments.
        """
        return jacobian(self, atoms, name, by)

    def uncertain(self) -> list[str]:
        """The properties that have uncertainties."""
        if self.posterior is None:
            return []
        return [name for name in self.properties if self.source(name) in self.posterior.samples]

    def uncertainty(self, atoms: Atoms | Graph, properties: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """Standard deviations of one structure's properties, or of all that the model has a posterior of.

        `NAME_uncertainty` has the property's shape. `NAME_atom_uncertainty` is one number for each atom, and
        `NAME_structure_uncertainty` one for the structure.
        """
        names: Sequence[str] = requested(self, properties)
        if properties is None and self.uncertain():
            names = self.uncertain()
        with torch.inference_mode(False), torch.no_grad():
            found = uncertainties(self, single_graph(self, atoms), names)
        results: dict[str, np.ndarray] = {}
        for name in names:
            whole, of_atoms, of_structure = (found[name + suffix].numpy(force=True) for suffix in SUFFIXES)
            parts = without_structure_axis(whole, self.describe(name)), of_atoms, of_structure[0, ...]
            results |= {name + suffix: part for suffix, part in zip(SUFFIXES, parts, strict=True)}
        return results
