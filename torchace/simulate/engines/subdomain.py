"""The energy, forces and virial of the part of a system that one process owns."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms

from ...graph import Graph, geometry_of
from ...kernels.backend import array
from ...kernels.bonds import Bonds
from ...model.ace import ACE
from ...neighbours import NO_EDGES, OVERLAP, check_geometry
from ...runtime.predictor import NeighbourLists
from ...terms.fast import KernelInput
from .ghosts import Ghosts

SKIN = 0.6
"""The neighbour lists reach this many Å beyond the cutoff, as the calculator's do."""


class OwnedResults(NamedTuple):
    """The results for the atoms that one process owns."""

    energies: np.ndarray  # (owned,): eV
    forces: np.ndarray  # (owned, 3): eV/Å, with all that the other processes add
    virial: np.ndarray  # (3, 3): eV, minus the derivative of these atoms' energies by the strain
    atomic_virials: np.ndarray | None = None  # (owned, 3, 3): eV, each atom's term of the virial, if it is asked for


class Subdomain:
    """One process's part of a system, on which the kernels evaluate a short-range model step after step.

    Only owned atoms have energies. The ghosts get their features from their owners after each layer, and send their
    forces back, so they need to reach no further than the cutoff, and nothing is computed twice. An added term gets
    the edges of the ghosts too, so that it may give a pair's energy to either of its atoms.

    Attributes:
        ghost_range: How far beyond the owned atoms the ghosts must reach, in Å.
    """

    def __init__(self, model: ACE) -> None:
        self.model, self.domain = model, model.new_domain()
        self.neighbours = NeighbourLists(model.expansion_cutoff, SKIN)
        self.evaluate = model.fused
        self.ghost_range = max([model.cutoff, *(float(term.cutoff) for term in model.added_terms)])
        self.targets = [model.describe(name) for name in ("energies", "forces", "stress")]

    @torch.no_grad()
    def __call__(self, cluster: Atoms, ghosts: Ghosts, is_periodic: bool, atomic_virials: bool = False) -> OwnedResults:
        """Return the owned atoms' results. `cluster` holds those atoms and then the ghosts, and has no cell."""
        if not ghosts.owned:
            return OwnedResults(np.zeros(0), np.zeros((0, 3)), np.zeros((3, 3)))
        if self.model.fused is not self.evaluate:
            raise ValueError("the model has got another term since it was attached; attach it again")
        check_geometry(cluster)
        model, graph = self.model, Graph.from_lists([cluster], [NO_EDGES], self.model.inputs.values())
        # In a periodic cell of unit volume, the stress is the derivative by the strain. No edge leaves that cell.
        graph = graph._replace(cell=torch.eye(3, dtype=torch.float64)[None], pbc=torch.ones_like(graph.pbc))
        species = model.atomic_base.species(graph.numbers)
        (starts, edges, longest), bonds_within = self.neighbours.of(cluster, array(species), len(model.elements))
        last = starts[ghosts.owned * len(model.elements)]
        geometry = geometry_of(graph, Bonds(starts.clip(max=last), edges[:last], longest))

        weight = model.atomic_base.radial.cutoffs
        graph = graph.to(dtype=weight.dtype)
        given = KernelInput(graph, species, geometry, array(weight).dtype, bonds_within, ghosts)
        results = self.evaluate(given, self.targets)
        if given.shortest < OVERLAP:
            raise ValueError(f"two atoms overlap: they are {given.shortest:.2g} Å apart")
        energies, forces, stress = (array(results[target.name].double()) for target in self.targets)
        ghosts.collect(forces)

        if self.domain.is_new(graph, geometry, ["energy"]):
            self.domain.check_part(graph, geometry, is_periodic, ghosts.ids[: ghosts.owned])
        own = slice(ghosts.owned)
        virials = self._atomic_virials(given)[own] if atomic_virials else None
        return OwnedResults(energies[own], forces[own], -stress[0], virials)

    def _atomic_virials(self, given: KernelInput) -> np.ndarray:
        """Return -dE_i/dε (atoms, 3, 3) by central differences, since the kernels sum the virial over the atoms."""
        graph, geometry = given.graph, given.geometry
        step = float(np.finfo(given.dtype).eps) ** (1 / 3) / 3

        def energies(strain: np.ndarray) -> np.ndarray:
            positions = geometry.positions + geometry.positions @ strain
            strained = graph._replace(positions=torch.from_numpy(positions).to(graph.positions))
            moved = replace(given, graph=strained, geometry=geometry._replace(positions=positions))
            return array(self.evaluate(moved, self.targets[:1])["energies"].double())

        virials = np.empty((len(given.species), 3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            strain = np.zeros((3, 3))
            strain[a, b] += step / 2
            strain[b, a] += step / 2
            virials[:, a, b] = virials[:, b, a] = (energies(-strain) - energies(strain)) / (2 * step)
        return virials
