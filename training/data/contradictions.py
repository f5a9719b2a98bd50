"""Labels that contradict each other, as they do if one has another sign or unit than it is taken to have."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from torchace.graph import has_volume, stated_charge
from torchace.io.frames import Frame
from torchace.io.names import VIRIALS
from torchace.io.readers.common import CONVERTED
from torchace.neighbours import is_lone_atom
from torchace.runtime.domain import BOND_RANGE
from torchace.steps import nearest_branch
from torchace.units import CONVERSIONS

Labelled = tuple[Frame, Mapping[str, np.ndarray]]
"""A frame with its labels in ASE's units, as `read_label` gives them."""

MOST_PAIRS = 300
LARGEST_MOVE, LARGEST_STRAIN = 0.7, 0.12
"""Between frames within this move in Å and this strain, the trapezoid rule gives the change of the energy."""

SMALLEST_WORK = 1e-4
"""A change of the energy by less than this, in its unit, may be the noise of the calculation."""

AGREEMENT = 1.3
"""Numbers agree if their ratio is within this factor of one."""

SMALLEST_MISTAKE = 1.6
"""No smaller factor counts as a mistake. Bohr for Å is 1.9, while the trapezoid rule can miss a steep wall by 1.5."""

NEGLIGIBLE = 0.1
"""A change of the cell does not matter if the work of the stress is below this share of that of the forces."""


def contradictions(labelled: Sequence[Labelled]) -> list[str]:
    """Return warnings of labels that are all zero, and of forces, stresses or virials that do not fit the others."""
    notes = [*_zero_notes(labelled), *_virial_notes(labelled)]
    changes = [change for pair in _close_pairs(labelled) if (change := _change(*pair))]
    by_forces = _common_ratio([(c.energy, c.of_forces) for c in changes if c.is_by_forces])
    if by_forces:
        notes.append(
            f"the energies of close frames change by {by_forces:.3g} times the work of their forces; "
            + _remedy("forces", "eV/Å", by_forces, "gradients")
        )
    strained = [c for c in changes if not c.is_by_forces]
    by_stress = _common_ratio([(c.energy - (by_forces or 1) * c.of_forces, c.of_stress) for c in strained])
    if by_stress:
        notes.append(
            f"the energies' slope with the volume is {by_stress:.3g} times the stress; "
            + _remedy("stress", "eV/Å³", by_stress, "a pressure")
        )
    return notes


def _zero_notes(labelled: Sequence[Labelled]) -> list[str]:
    """Return warnings of labels that are all zero in a file. What a known code has computed is no placeholder."""
    is_zero: dict[tuple[str, str], bool] = {}
    for frame, labels in labelled:
        for name, label in labels.items():
            known = label[np.isfinite(label)]
            if known.any():
                is_zero[frame.source, name] = False
            elif known.size and CONVERTED not in frame.atoms.info and not is_lone_atom(frame.atoms, BOND_RANGE):
                is_zero.setdefault((frame.source, name), True)
    sources = defaultdict(list)
    for source, name in (key for key, zero in is_zero.items() if zero):
        sources[name].append(source)
    notes = []
    for name, (first, *others) in sources.items():
        where = f"{first} and {len(others)} more files" if others else first
        notes.append(
            f"the labels of {name} are all zero in {where}; unless symmetry makes them so, they are placeholders: "
            "leave them out of --targets, or write NaN"
        )
    return notes


def _virial_notes(labelled: Sequence[Labelled]) -> list[str]:
    for frame, labels in labelled:
        virial = next((value for key, value in frame.atoms.info.items() if key.lower() in VIRIALS), None)
        stress = labels.get("stress")
        if virial is None or stress is None or not np.isfinite(stress).all() or not has_volume(frame.atoms):
            continue
        if not any("stress" in key.lower() for key, _ in frame.entries()):
            continue  # The label is the virial itself, in whatever unit and sign were stated.
        virial = np.asarray(virial, float)
        if virial.size not in (6, 9):
            continue
        full = virial.reshape(3, 3) if virial.size == 9 else voigt_6_to_full_3x3_stress(virial)
        implied, own = -np.diag(full) / frame.atoms.get_volume(), np.diag(stress.reshape(3, 3))
        if implied.any() and np.linalg.norm(own - implied) > 0.05 * np.linalg.norm(implied) + 1e-5:
            ratio = float(implied @ own / max(own @ own, 1e-300))
            return [
                f"{frame.origin}: its virial gives a stress of {implied[0]:.4g} eV/Å³ along x, but its stress is "
                f"{own[0]:.4g}; if the virial is right, set --properties.stress.key to its key; or "
                + _remedy("stress", "eV/Å³", ratio, "a pressure", of_energy=False)
            ]
    return []


def _close_pairs(labelled: Sequence[Labelled]) -> Iterator[tuple[Labelled, Labelled]]:
    """Return pairs of frames of the same atoms and state that follow each other in the data, or by volume."""
    groups = defaultdict(list)
    for item in labelled:
        atoms = item[0].atoms
        if np.isfinite(item[1].get("energy", np.nan)).all():
            inputs = atoms.get_initial_magnetic_moments().tobytes(), atoms.get_initial_charges().tobytes()
            groups[atoms.numbers.tobytes(), atoms.pbc.tobytes(), str(stated_charge(atoms)), inputs].append(item)
    pairs: list[tuple[Labelled, Labelled]] = []
    for group in groups.values():
        by_volume = np.argsort([round(frame.atoms.cell.volume, 6) for frame, _ in group], kind="stable")
        neighbours = {(min(pair), max(pair)) for order in (range(len(group)), by_volume) for pair in pairwise(order)}
        pairs += [(group[first], group[second]) for first, second in sorted(neighbours)]
    return iter(pairs[:: 1 + len(pairs) // MOST_PAIRS])


class _Change(NamedTuple):
    """The change of the energy from one frame to another: by the labels, and by the trapezoid rule."""

    energy: float
    of_forces: float
    of_stress: float

    @property
    def is_by_forces(self) -> bool:
        """Whether the work of the stress is negligible beside that of the forces."""
        return abs(self.of_stress) <= NEGLIGIBLE * abs(self.of_forces)


def _change(first: Labelled, second: Labelled) -> _Change | None:
    a, b = first[0].atoms, second[0].atoms
    forces = [labels.get("forces", np.full((len(a), 3), np.nan)) for _, labels in (first, second)]
    of_stress = 0.0
    if not a.pbc.any():
        rotation = _rotation(b, a)
        moves = (b.positions - b.positions.mean(0)) @ rotation - (a.positions - a.positions.mean(0))
        forces[1] = forces[1] @ rotation
    elif np.allclose(a.cell.array, b.cell.array, atol=1e-6):
        moves = nearest_branch(b.positions - a.positions, np.zeros(3), a)
    elif has_volume(a) and has_volume(b) and "stress" in first[1]:
        deformation = np.linalg.solve(a.cell.array, b.cell.array)
        strain = 2 * (deformation - np.eye(3)) @ np.linalg.inv(deformation + np.eye(3))
        if np.abs(strain).max() > LARGEST_STRAIN:
            return None
        virials = (frame.atoms.get_volume() * labels["stress"].reshape(3, 3) for frame, labels in (first, second))
        of_stress = float(np.sum(sum(virials) / 2 * strain))
        moves = nearest_branch(b.positions - a.positions @ deformation, np.zeros(3), b)
    else:
        return None
    largest = np.linalg.norm(moves, axis=1).max()
    works = -(forces[0] + forces[1]) / 2 * moves
    of_forces = float(works[np.abs(moves) > 1e-6].sum()) if largest > 1e-4 else 0.0  # Fixed atoms may have no label.
    if largest > LARGEST_MOVE or not np.isfinite([of_forces, of_stress]).all():
        return None
    return _Change((second[1]["energy"] - first[1]["energy"]).item(), of_forces, of_stress)


def _rotation(atoms: Atoms, onto: Atoms) -> np.ndarray:
    """Return the rotation that best lays `atoms` `onto` others. It may be a reflection, which changes no energy."""
    U, _, Vt = np.linalg.svd((atoms.positions - atoms.positions.mean(0)).T @ (onto.positions - onto.positions.mean(0)))
    return U @ Vt


def _common_ratio(pairs: Sequence[tuple[float, float]]) -> float | None:
    """Return the ratio that the larger half of at least three (change, work) pairs agree on, unless it is near 1."""
    usable = sorted((pair for pair in pairs if abs(pair[0]) > SMALLEST_WORK and pair[1]), key=lambda x: -abs(x[0]))
    ratios = np.array([change / work for change, work in usable[: max(3, len(usable) // 2)]])
    if len(ratios) < 3:
        return None
    ratio = float(np.median(ratios))
    is_common = np.mean([_agree(own, ratio) for own in ratios]) >= 0.8
    return ratio if is_common and not 1 / SMALLEST_MISTAKE < ratio < SMALLEST_MISTAKE else None


def _agree(a: float, b: float) -> bool:
    return bool(a * b > 0 and max(a / b, b / a) < AGREEMENT)


def _remedy(name: str, unit: str, ratio: float, opposite: str, of_energy: bool = True) -> str:
    """Return the options that would multiply a label by this ratio, or the energy by its inverse, in words."""
    parts = []
    if ratio < 0:
        parts.append(f"if '{name}' holds {opposite}, set --properties.{name}.sign -1")
    if not _agree(abs(ratio), 1.0):
        options = [_unit_option(name, unit, abs(ratio))]
        if of_energy:
            options.append(_unit_option("energy", "eV", 1 / abs(ratio)))
        parts.append(f"for the size, {' or '.join(filter(None, options)) or 'state the right --properties.NAME.unit'}")
    return "; ".join(parts) or "they may be of different calculations"


def _unit_option(name: str, unit: str, factor: float) -> str | None:
    closest, size = min(CONVERSIONS[unit].items(), key=lambda entry: abs(np.log(entry[1] / max(factor, 1e-300))))
    return (
        f"--properties.{name}.unit {closest.replace('Å³', 'A^3').replace('Å', 'A')}" if _agree(size, factor) else None
    )
