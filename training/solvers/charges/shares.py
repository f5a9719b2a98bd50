"""The charges' shares in the labels of some frames, for many different weights."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchace import ACE, Graph, ModelConfig, Property
from torchace.coulomb.ewald import matrix_by_structure
from torchace.model.config import LAYER_LIMITS
from torchace.properties import BY_POSITIONS, OWN_CHARGE
from torchace.responses import responding
from torchace.terms.long_range import share_of

STEP = 1e-5
"""Å, of the differences that give the slopes of a Coulomb matrix."""


def plain_config(config: ModelConfig) -> ModelConfig:
    """Of a linear model with no core."""
    layers: dict[str, Any] = dict.fromkeys([*LAYER_LIMITS, "preset", "layer_cutoff", "layer_r0", "linear_properties"])
    return replace(config, **layers, embedding="linear", densities=2, core="none", reference_energies=None)


def charges_alone(model: ACE) -> ACE:
    """A model with the same charges, whose atomic base holds only what those need."""
    degrees: dict[str, tuple[float, ...]] = {target.name: (0.0,) for target in model.targets()}
    small = ACE(replace(plain_config(model.config), property_degrees=degrees), model.targets())
    copy_charges(model, small)
    return small.requires_grad_(False)


@torch.no_grad()
def copy_charges(source: ACE, target: ACE) -> None:
    """Their expansions have the same functions, perhaps in another order."""
    assert source.electrostatics is not None and target.electrostatics is not None
    target.electrostatics.load_state_dict(source.electrostatics.state_dict())
    for name in source.electrostatics.sites:
        old, new = (model.heads[name].contraction.expansions[0] for model in (source, target))
        columns = defaultdict(list)
        for column, product in enumerate(old.products()):
            columns[product].append(column)
        order = [columns[product].pop(0) for product in new.products()]
        new.weight.copy_(old.weight[:, order])
        new.active.copy_(old.active[:, order])


def informative(model: ACE, targets: list[Property]) -> dict[str, Property]:
    """The targets that the charges are fitted to, each as the property of the charges that it is compared with."""
    assert model.electrostatics is not None
    found = {}
    for target in targets:
        share = share_of(model.heads[target.source].readout.target, model.electrostatics)
        if share in ("energies", "dipole", "charges") and not target.is_pairwise:
            found[target.name] = target
        elif target.charge_rule == "sum" and target.rank == 2:  # Born charges with an expansion of their own
            found[target.name] = replace(BY_POSITIONS["born_effective_charges"], name=target.name)
    return found


def shares_of(
    model: ACE, graph: Graph, targets: dict[str, Property], coulomb: Callable[[Graph], Tensor] | None = None
) -> tuple[dict[str, Tensor], Tensor]:
    """By target, and for each structure the charge that has to be spread evenly to reach its total."""
    charges = model.electrostatics
    assert charges is not None
    long_range, sources = model.long_range, dict.fromkeys(target.source for target in targets.values())
    once = not torch.is_grad_enabled()
    with responding(graph, targets.values()) as (graph, with_responses):
        environment = model.environment(graph, charges.sites)
        sites = long_range.sites(environment)
        matrix = coulomb(graph) if coulomb else None
        found = with_responses(long_range.from_sites(sites, graph, environment.species, sources, once, coulomb=matrix))
    placed = (charges.formal + charges.fixed)[environment.species]
    if OWN_CHARGE in sites:
        placed = placed + sites[OWN_CHARGE][:, 0]
    return {name: found[name] for name in targets}, graph.total_charge - graph.sum(placed)


class Shares:
    """Of one batch. Its Coulomb matrix and the first derivatives of that are computed only once."""

    @torch.no_grad()
    def __init__(self, model: ACE, graph: Graph, targets: dict[str, Property]) -> None:
        assert model.electrostatics is not None
        self.model, self.graph, self.targets = model, graph, targets
        width, steps = float(model.electrostatics.width), STEP * torch.eye(3, dtype=torch.float64)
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
        return shares_of(self.model, self.graph, self.targets, self._coulomb)

    def _coulomb(self, graph: Graph) -> Tensor:
        """To first order in the change of the geometry."""
        moved = (graph.positions - self.graph.positions).T
        matrix = self.matrix + (self.by_positions * (moved[:, :, None] - moved[:, None])).sum(0)
        if self.by_cell is not None:
            strained = (graph.cell - self.graph.cell).flatten(1)[graph.batch].T
            matrix = matrix + (self.by_cell * strained[:, :, None]).sum(0)
        return matrix
