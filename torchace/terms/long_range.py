"""The long-range term: the shares of a model's own charges in its energy, dipole, charges and polarizability."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from torch import Tensor

from ..coulomb.charges import Electrostatics
from ..coulomb.mesh import Mesh
from ..graph import Graph
from ..kernels.bonds import Geometry
from ..polarization import PointCharges
from ..properties import BUILT_IN, OWN_CHARGE, Property
from ..responses import Results
from .fused.charges import FusedCharges
from .head import Environment
from .short_range import ShortRange
from .term import ChargeCarrier, Evaluator, Request, Term


class LongRange(Term):
    """Charges that interact at any distance. What they are made of, the *sites*, are heads of the short-range term.

    Attributes:
        parts: For each property in which the charges have a share, the result of `Electrostatics` that is that share.
    """

    cutoff = math.inf

    def __init__(self, electrostatics: Electrostatics, short_range: ShortRange) -> None:
        super().__init__()
        self.electrostatics, self.short_range = electrostatics, short_range
        found = {name: share_of(head.readout.target, electrostatics) for name, head in short_range.heads.items()}
        self.parts = {name: part for name, part in found.items() if part}
        self.shares = ["energies" if name == "energy" else name for name in self.parts]

    def forward(self, graph: Graph) -> Results:
        """Return the charges' share in each property, with that of the energy as the atoms' `energies`."""
        environment = self.short_range.environment(graph, self.electrostatics.sites)
        results = self.from_sites(self.sites(environment), graph, environment.species, self.parts, False)
        return {name: share for name, share in results.items() if name != "energy"}

    def evaluator(self, request: Request) -> Evaluator:
        folded = self.short_range.fold(self.electrostatics.sites)

        def evaluate(_: Graph, environment: Environment) -> Results:
            sites, graph = self.short_range.irreps(environment, folded), environment.graph
            return self.from_sites(sites, graph, environment.species, request.sources, request.first_order_only)

        return evaluate

    def sites(self, environment: Environment) -> dict[str, Tensor]:
        """Return the electronegativities and own charges (atoms, 1) that the expansion gives, as far as it has them."""
        return self.short_range.irreps(environment, self.short_range.fold(self.electrostatics.sites))

    def from_sites(
        self,
        sites: Mapping[str, Tensor],
        graph: Graph,
        species: Tensor,
        sources: Iterable[str],
        first_order_only: bool,
        geometry: Geometry | None = None,
        coulomb: Tensor | Mesh | None = None,
    ) -> Results:
        """Return the charges' shares in the `sources`, and with the energy the atoms' `energies`.

        Args:
            first_order_only: Whether the shares will be differentiated at most once, so that a mesh may be used.
            geometry: The graph as kernels read it, if the caller has that.
            coulomb: The Coulomb sum of the graph, if the caller has that.
        """
        parts = {name: self.parts[name] for name in sources if name in self.parts}
        charges = self.electrostatics
        if coulomb is None and ("energy" in parts or charges.kind == "equilibrated"):
            coulomb = charges.coulomb(graph, first_order_only)
        values = charges(sites, graph, species, set(parts.values()), coulomb, geometry)
        results = {name: values[part] for name, part in parts.items()}
        if "energy" in results:
            results |= {"energies": results["energy"], "energy": graph.sum(results["energy"])}
        return results

    def heads_for(self, sources: Sequence[str]) -> Sequence[str]:
        return self.electrostatics.sites

    def fast(self) -> FusedCharges:
        return FusedCharges(self.electrostatics, self.from_sites, self.short_range.fast().basis)

    def charge_carriers(self, request: Request, environment: Callable[..., Environment]) -> list[ChargeCarrier]:
        charges = self.electrostatics

        def point_charges(graph: Graph) -> PointCharges:
            species = self.short_range.base.species(graph.numbers)
            return charges.point_charges(
                graph, species, lambda: self.sites(environment(graph, charges.sites))[OWN_CHARGE]
            )

        return [point_charges] if OWN_CHARGE in charges.sites or charges.fixed.any() else []

    def placed_charge(self, graph: Graph) -> float:
        """Return how much of one structure's charge, in e and beyond the formal ones, is not spread evenly."""
        charges, species = self.electrostatics, self.short_range.base.species(graph.numbers)
        if OWN_CHARGE in charges.sites and self.short_range.heads[OWN_CHARGE].contraction.expansions[0].weight.any():
            return float(graph.total_charge.sum() - charges.formal[species].sum())
        return float(charges.fixed[species].sum())


def share_of(target: Property, charges: Electrostatics) -> str | None:
    """Return which of the results of `Electrostatics` is part of a property that has an expansion, if any is."""
    if target.name == "energy":
        return "energies"
    if target.charge_rule == "moment":
        return "dipole"
    if target.charge_rule == "sum" and not target.rank:
        return "charges"
    if target == BUILT_IN["polarizability"] and charges.kind == "equilibrated":
        return "polarizability"
    return None
