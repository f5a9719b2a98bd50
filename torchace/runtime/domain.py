"""What a model has seen in training, and warnings when it is used beyond that. docs/uncertainty.md lists them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..graph import Graph, geometry_of, stated_charge
from ..kernels.backend import array
from ..kernels.bonds import Geometry
from ..kernels.census import UNSEEN, Census, shell_table
from ..kernels.flows import Fragments
from ..nn import Readout
from .input_ranges import InputRanges

__all__ = ["ExtrapolationWarning"]

# The keys of a model's metadata.
SHORTEST = "shortest distances"  # by pair of elements, for the pairs that came within BOND_RANGE
NEIGHBOURS = "neighbours"  # by element: the fewest and the most within each of `radii`
LONE = "lone atoms"  # the elements that were seen alone
CONDENSED = "condensed"  # whether all frames but those were crystals, liquids or their surfaces
CHARGES = "total charges"  # the lowest and the highest
MOLECULAR = "molecular dipoles"  # the dipoles that were fitted to no periodic frame

BOND_RANGE = 4.0
"""Atoms that are more than this many Å apart are taken for unbonded."""

FIRST_RADIUS, RADIUS_RATIO = 0.6, 1.03
"""Neighbours are counted within radii that start at this, in Å, and grow by this ratio. Saved models depend on both."""

CLOSER = 0.93
"""A pair may come this near, relative to its shortest distance in training."""

SLACK = 3
"""Neighbours may be nearer or further than any in training by this many radii, which is 9 %, ..."""

COUNT_SLACK = 0.2
"""... and fewer or more by this share, in whole atoms. So up to four, as for covalent bonds, every one counts."""

SMALL_STEP = 0.12
"""A structure is not checked again until a coordinate has changed by this many Å, so that dynamics pays little."""

FITTED_CHARGE = 0.05
"""Charges that were fitted may miss a structure's total by this many e without a warning."""

Finding = tuple[tuple[str, ...], str]
"""What kind of warning it is, and its text."""


class ExtrapolationWarning(UserWarning):
    """A structure is unlike all that the model was trained on, so its predictions may be far off."""


def radii(cutoff: float) -> np.ndarray:
    """Return the radii within which neighbours are counted, up to the cutoff, in Å."""
    count = int(np.log(cutoff / FIRST_RADIUS) / np.log(RADIUS_RATIO)) + 1
    return FIRST_RADIUS * RADIUS_RATIO ** np.arange(max(count, 0))


def training_charge(metadata: Mapping[str, Any]) -> float:
    """Return the total charge, in e, for structures that state none.

    It is the one that was given in training, or that all training frames had, or else zero.
    """
    given = metadata.get("reading", {}).get("total_charge")
    if given is not None:
        return given
    lowest, highest = metadata.get(CHARGES, (0.0, 0.0))
    return lowest if lowest == highest else 0.0


@cache
def _element_indices(elements: tuple[str, ...]) -> np.ndarray:
    indices = np.zeros(len(atomic_numbers), np.int32)
    indices[[atomic_numbers[symbol] for symbol in elements]] = range(len(elements))
    return indices


def species_of(graph: Graph, elements: Sequence[str]) -> np.ndarray:
    """Return each atom's index among the elements, for a graph that is known to have no others."""
    return _element_indices(tuple(elements))[array(graph.numbers)]


def fragments_of(graph: Graph, geometry: Geometry, cutoff: float) -> Fragments:
    """Return the groups of atoms that the geometry's bonds below the cutoff, in Å, connect."""
    return Fragments.of(geometry, np.zeros(len(graph.numbers), np.int64), np.full((1, 1), float(cutoff)))


def fragments(atoms: Atoms, cutoff: float) -> Fragments:
    """Return the groups of a structure's atoms that are connected through distances below the cutoff, in Å."""
    if (count := len(atoms)) and not atoms.pbc.any() and np.linalg.norm(np.ptp(atoms.positions, axis=0)) < cutoff:
        return Fragments(np.zeros(count, int), np.zeros((count, 3), int), np.zeros(count, bool))  # A small molecule.
    graph = Graph.from_atoms(atoms, cutoff)
    return fragments_of(graph, geometry_of(graph), cutoff)


def is_condensed(atoms: Atoms, cutoff: float) -> bool:
    """Return whether a structure is connected to its periodic images through distances below the cutoff, in Å.

    A crystal, a liquid or a slab is, and a molecule in a box is not.
    """
    return bool(atoms.pbc.any() and fragments(atoms, cutoff).endless.any())


class Domain:
    """The range of a model's training data, to compare structures with. Each warning is given once for each element.

    Args:
        elements: The model's elements.
        cutoff: The range within which training has counted neighbours, in Å.
        metadata: The model's metadata, in which training has recorded what it saw.
        margins: How many times the usual margins a structure may lie beyond the training frames.
    """

    def __init__(self, elements: Sequence[str], cutoff: float, metadata: Mapping[str, Any], margins: int = 1) -> None:
        self.elements, self.cutoff = elements, cutoff
        self.given: set[tuple[str, ...]] = set()
        self.last: tuple[tuple[Any, ...], np.ndarray] | None = None  # what was checked last, and its coordinates
        self.radii = radii(cutoff)
        self.shells = shell_table(self.radii)
        self.condensed, self.charges = metadata.get(CONDENSED, False), metadata.get(CHARGES)
        # Older files of crystals list the dipole of their electrostatics as molecular.
        self.molecular = set(() if self.condensed else metadata.get(MOLECULAR, ()))
        self.inputs = InputRanges(elements, metadata, margins)
        self.lone = {atomic_numbers[symbol] for symbol in metadata.get(LONE, ())}

        shortest, self.counted = metadata.get(SHORTEST, {}), metadata.get(NEIGHBOURS, {})
        self.watching = bool(shortest or self.counted)
        self.shortest = np.zeros((len(elements), len(elements)))
        for (a, b), _ in np.ndenumerate(self.shortest):
            first, second = elements[a], elements[b]
            unmet = min(BOND_RANGE, cutoff) if first in self.counted and second in self.counted else 0.0
            self.shortest[a, b] = shortest.get(f"{first}-{second}", shortest.get(f"{second}-{first}", unmet))
        self.closest_squares = (CLOSER**margins * self.shortest) ** 2

        self.fewest = np.zeros((len(elements), len(self.radii)), np.int32)
        self.most = np.full_like(self.fewest, UNSEEN)
        slack, count_slack = margins * SLACK, margins * COUNT_SLACK
        for index, symbol in enumerate(elements):
            if symbol in self.counted:
                fewest, most = (np.array(self.counted[symbol][key], int) for key in ("fewest", "most"))
                self.fewest[index, slack:] = (fewest - (count_slack * fewest).astype(int))[:-slack]
                self.most[index, :-slack] = (most + (count_slack * most).astype(int))[slack:]

    def is_new(self, graph: Graph, geometry: Geometry, names: Sequence[str]) -> bool:
        """Return whether a structure, or what is asked of it, differs enough from the last new one to be checked."""
        outside = [kind for kind, _ in self._of_inputs(graph)]  # Moments can change while the atoms stand still.
        case = array(graph.numbers).tobytes(), graph.pbc.tolist(), graph.total_charge.item(), list(names), outside
        coordinates = np.concatenate([geometry.positions, geometry.cells[0]])
        if self.last is not None and self.last[0] == case and abs(coordinates - self.last[1]).max() < SMALL_STEP:
            return False
        self.last = case, coordinates
        return True

    def check(
        self,
        graph: Graph,
        geometry: Geometry,
        readouts: Iterable[Readout],
        atoms: Atoms | None = None,
        placed: float = 0.0,
    ) -> None:
        """Warn if one structure is unlike the training data, for the properties of these `readouts`.

        The model has `placed` this much of its charge, in e, and spreads the rest evenly.
        """
        periodic, charge = any(graph.pbc.tolist()[0]), graph.total_charge.item()
        of_charge = self._of_charge(charge, periodic)
        findings = [next(self._of_geometry(graph, geometry, periodic), None), of_charge]
        findings += [found for found in self._of_inputs(graph) if not (of_charge and "total_charge" in found[0])]
        for readout in readouts:
            if readout.target.charge_rule:
                findings.append(self._of_molecules(graph, geometry, readout, charge, placed, periodic))
                findings.append(self._of_charge_key(charge, atoms))
        self._warn(findings)

    def check_part(self, graph: Graph, geometry: Geometry, periodic: bool, ids: np.ndarray) -> None:
        """Warn as `check` does for the first atoms, which have these ids in a larger system. The others are ghosts."""
        self._warn([next(self._of_geometry(graph, geometry, periodic, ids), None), *self._of_inputs(graph, ids)])

    def objection(self, graph: Graph, geometry: Geometry) -> str | None:
        """Return what is most unlike the training frames in one structure's geometry or inputs, or else None."""
        findings = chain(self._of_geometry(graph, geometry, bool(graph.pbc.any())), self._of_inputs(graph))
        return next((message for _, message in findings), None)

    def _warn(self, findings: Iterable[Finding | None]) -> None:
        for kind, message in filter(None, findings):
            if kind not in self.given:
                self.given.add(kind)
                warnings.warn(message, ExtrapolationWarning, stacklevel=4)

    def _of_geometry(
        self, graph: Graph, geometry: Geometry, periodic: bool, ids: np.ndarray | None = None
    ) -> Iterator[Finding]:
        """Yield what is unlike the training frames in a structure's cell and neighbours, the gravest first."""
        if not self.watching:
            return
        species = species_of(graph, self.elements)
        census = Census.of(
            geometry, species, len(self.elements), self.shells, 0 if ids is None else len(species) - len(ids)
        )
        if len(species) == 1 and census.shortest.min() >= self.cutoff**2 and int(graph.numbers) in self.lone:
            return
        ending = "the prediction is an extrapolation"
        if self.condensed and not periodic:
            yield ("cell",), f"the structure has no periodic cell, and all training frames had one; {ending}"

        if (census.shortest < self.closest_squares).any():
            a, b = np.unravel_index((self.closest_squares / census.shortest).argmax(), self.shortest.shape)
            pair, found = sorted([self.elements[a], self.elements[b]], key=self.elements.index), census.shortest[a, b]
            yield (
                ("close", *pair),
                f"{' and '.join(pair)} are {np.sqrt(found):.3f} Å apart, and never were closer than "
                f"{self.shortest[a, b]:.3f} Å in training; {ending}",
            )
        for kind, words, outside, counts, atoms in (
            ("fewest", "at least", census.fewest < self.fewest, census.fewest, census.sparsest),
            ("most", "at most", census.most > self.most, census.most, census.densest),
        ):
            if outside.any():
                shell, element = np.argwhere(outside.T)[0]
                symbol, count = self.elements[element], counts[element, shell]
                atom = atoms[element, shell] if ids is None else ids[atoms[element, shell]]
                yield (
                    (kind, symbol),
                    f"atom {atom} ({symbol}) has {count} neighbour{'' if count == 1 else 's'} within "
                    f"{self.radii[shell]:.2f} Å, and every {symbol} in training had {words} "
                    f"{self.counted[symbol][kind][shell]}; {ending}",
                )

    def _of_inputs(self, graph: Graph, ids: np.ndarray | None = None) -> Iterator[Finding]:
        """Yield the moments, charges and fields that are beyond those of the training. `ids` leave out the ghosts."""
        if not self.inputs.limits:
            return
        species = species_of(graph, self.elements)[: None if ids is None else len(ids)]
        for outlier in self.inputs.outliers(graph, species):
            yield self.inputs.finding(outlier, outlier.atom if ids is None else ids[outlier.atom])

    def _of_charge(self, charge: float, periodic: bool) -> Finding | None:
        if self.charges is None:
            return None
        lowest, highest = self.charges
        if lowest - 1e-6 <= charge <= highest + 1e-6:
            return None
        if periodic and (charge * lowest > 0 or charge * highest > 0):  # It may be a supercell.
            return None
        seen = f"{lowest:g}" if lowest == highest else f"{lowest:g} to {highest:g}"
        return (
            "charge",
        ), f"the total charge is {charge:g}, and was {seen} in training; the prediction is an extrapolation"

    def _of_charge_key(self, charge: float, atoms: Atoms | None) -> Finding | None:
        """Return a finding if the charge is from `info["charge"]`, which models without a record of charges ignored."""
        if self.charges is not None or not self.watching or not charge or atoms is None:
            return None
        if "total_charge" in atoms.info or stated_charge(atoms) is None:
            return None
        return ("key",), (
            f"info['charge'] makes the total charge {charge:g}, but this model is from a release that ignored that key "
            "in training; if its training frames had only that key, set info['total_charge'] to 0, or train again"
        )

    def _of_molecules(
        self, graph: Graph, geometry: Geometry, readout: Readout, charge: float, placed: float, periodic: bool
    ) -> Finding | None:
        """Return a finding if a property that holds atomic charges cannot be right for a structure's fragments."""
        name, unplaced = readout.target.name, charge - placed - array(readout.formal)[array(graph.numbers)].sum()
        charged, of_molecules = abs(unplaced) > (FITTED_CHARGE if placed else 1e-6), periodic and name in self.molecular
        if not charged and not of_molecules:
            return None
        if readout.flow is None or readout.flow.cutoff > self.cutoff:
            fragments = fragments_of(graph, geometry, self.cutoff)
        else:
            fragments = Fragments.of(geometry, array(graph.numbers), readout.flow.table)
        if of_molecules and fragments.endless.any():
            return ("endless", name), (
                f"{name} was fitted to molecules, and this structure is within the cutoff of its periodic images; the "
                "prediction is an extrapolation"
            )
        if charged and fragments.first.any():
            return ("ions", name), (
                f"{name} has a charge of {unplaced:g} spread evenly over fragments beyond each other's "
                "cutoff, which is wrong unless they are alike; train with model.formal_charges to tell which are ions"
            )
        if charged and of_molecules and not readout.has_formal_charges:
            return ("origin", name), (
                f"{name} was fitted to molecules, and in a periodic cell an ion's is taken about the mean position of "
                "its atoms; set pbc to false to have it about the origin"
            )
        return None
