"""The charges' shares in the labels of some frames, for many different weights."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchace import ACE, Graph, Property
from torchace.coulomb.ewald import matrix_by_structure
from torchace.model.last_layer import LastLayer
from torchace.model.reduced import charges_alone
from torchace.properties import BY_POSITIONS, OWN_CHARGE
from torchace.responses import responding

STEP = 1e-5
"""The step in Å of the differences that give the slopes of a Coulomb matrix."""


class ChargeModel:
    """A model with electrostatics, as the fit of its charges sees it.

    Attributes:
        model: The whole model.
        term: Its long-range term.
        rule: How that term makes the charges, with the weights that belong to no expansion.
    """

    def __init__(self, model: ACE) -> None:
        if model.long_range is None:
            raise ValueError("the model has no charges of its own; set model.electrostatics")
        self.model, self.term, self.rule = model, model.long_range, model.long_range.electrostatics

    def last_layers(self) -> dict[str, LastLayer]:
        """Return the last layer of each per-atom scalar that the charges are made of, by name."""
        return {name: LastLayer(self.model, name) for name in self.rule.sites}

    def alone(self) -> "ChargeModel":
        """Return a small model with the same charges, and nothing else."""
        small = ChargeModel(charges_alone(self.model).requires_grad_(False))
        small.copy_from(self)
        return small

    @torch.no_grad()
    def copy_from(self, other: "ChargeModel") -> None:
        """Take the charges of a model whose expansions for them have the same functions, perhaps in another order."""
        self.rule.load_state_dict(other.rule.state_dict())
        for new, old in zip(self.last_layers().values(), other.last_layers().values(), strict=True):
            columns = defaultdict(list)
            for column, product in enumerate(old.products()):
                columns[product].append(column)
            order = [columns[product].pop(0) for product in new.products()]
            new.weights[0].copy_(old.weights[0][:, order])
            new.free[0].copy_(old.free[0][:, order])

    def informative(self, targets: Iterable[Property]) -> dict[str, Property]:
        """Return the targets that the charges are fitted to, each as their own property that it is compared with."""
        found = {}
        for target in targets:
            if self.term.parts.get(target.source) in ("energies", "dipole", "charges") and not target.is_pairwise:
                found[target.name] = target
            elif target.charge_rule == "sum" and target.rank == 2:  # Born charges with an expansion of their own
                found[target.name] = replace(BY_POSITIONS["born_effective_charges"], name=target.name)
        return found

    def shares(
        self, graph: Graph, targets: Mapping[str, Property], coulomb: Callable[[Graph], Tensor] | None = None
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Return the charges' share in each target, and each structure's charge in e that has to be spread evenly.

        Args:
            graph: The structures.
            targets: The result of `informative`.
            coulomb: Gives the Coulomb matrix of the structures, for a caller who has a cheaper way to it.
        """
        sources, first_order_only = [target.source for target in targets.values()], not torch.is_grad_enabled()
        with responding(graph, targets.values()) as (graph, with_responses):
            environment = self.model.environment(graph, self.rule.sites)
            sites, species = self.term.sites(environment), environment.species
            matrix = coulomb(graph) if coulomb else None
            found = with_responses(
                self.term.from_sites(sites, graph, species, sources, first_order_only, coulomb=matrix)
            )
        placed = (self.rule.formal + self.rule.fixed)[species]
        if OWN_CHARGE in sites:
            placed = placed + sites[OWN_CHARGE][:, 0]
        return {name: found[name] for name in targets}, graph.total_charge - graph.sum(placed)


class BatchShares:
    """The shares of some charges in one batch. Its Coulomb matrix, and the slopes of that, are computed only once."""

    @torch.no_grad()
    def __init__(self, charges: ChargeModel, graph: Graph, targets: Mapping[str, Property]) -> None:
        self.charges, self.graph, self.targets = charges, graph, targets
        width, steps = float(charges.rule.width), STEP * torch.eye(3, dtype=torch.float64)
        self.matrix = matrix_by_structure(graph, width)

        def slope(cell: Tensor, shift: Tensor) -> Tensor:
            ends = [matrix_by_structure(graph._replace(cell=graph.cell + s * cell), width, s * shift) for s in (1, -1)]
            return (ends[0] - ends[1]) / (2 * STEP)

        self.by_positions = torch.stack([slope(0 * steps, step) for step in steps])
        self.by_cell = None
        if any(target.by == "strain" for target in targets.values()):
            cells = STEP * torch.eye(9, dtype=torch.float64).view(9, 3, 3)
            self.by_cell = torch.stack([slope(cell, 0 * steps[0]) for cell in cells])

    def __call__(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return what `ChargeModel.shares` does, for the present weights."""
        return self.charges.shares(self.graph, self.targets, self._coulomb)

    def _coulomb(self, graph: Graph) -> Tensor:
        """Return the Coulomb matrix, to first order in the change of the geometry."""
        moved = (graph.positions - self.graph.positions).T
        matrix = self.matrix + (self.by_positions * (moved[:, :, None] - moved[:, None])).sum(0)
        if self.by_cell is not None:
            strained = (graph.cell - self.graph.cell).flatten(1)[graph.batch].T
            matrix = matrix + (self.by_cell * strained[:, :, None]).sum(0)
        return matrix
