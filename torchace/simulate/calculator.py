"""The ASE calculator."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ..graph import has_volume
from ..inputs import stored_input
from ..io.model_file import as_model
from ..model.ace import ACE
from ..neighbours import VerletList

__all__ = ["ACECalculator"]


class ACECalculator(Calculator):
    """An ASE calculator for everything that a model predicts.

    `get_property(name, atoms)` gives any property in its Cartesian shape, except that the stress is ASE's six
    Voigt numbers. The total charge is `atoms.info["total_charge"]`, or zero. A model that depends on moments or
    charges takes the atoms' initial ones.

    Args:
        model: A model, or the path of a model file.
        dtype: `"float32"` is faster, and less exact; see docs/benchmarks.md. By default it is the model's.
        skin: How far beyond the cutoff the neighbour list reaches, in Å, so that it lasts for many steps.
    """

    def __init__(
        self, model: ACE | str | os.PathLike[str], *, dtype: Any = None, skin: float = 0.6, **kwargs: Any
    ) -> None:
        self.model = as_model(model)
        self.implemented_properties = list(self.model.properties)
        self._adds_free_energy = "energy" in self.model.properties and "free_energy" not in self.model.properties
        if self._adds_free_energy:
            self.implemented_properties.append("free_energy")
        self._verlet, self._dtype = VerletList(self.model.cutoff, skin), _precision(dtype)
        super().__init__(**kwargs)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """As ASE's, which takes longer than a small molecule's prediction, and knows nothing of further inputs."""
        if self.atoms is None:
            return list(all_changes)
        now, before = _state(atoms), _state(self.atoms)
        changes = [name for name in now if name not in self.ignored_changes and _differ(now[name], before[name], tol)]
        for name in {"total_charge", *self.model.inputs}:
            if not np.array_equal(np.asarray(stored_input(atoms, name)), np.asarray(stored_input(self.atoms, name))):
                changes.append(name)
        return changes

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if system_changes:
            self.results: dict[str, Any] = {}
        super().calculate(atoms, properties, system_changes)
        # ASE's copy shares the arrays in `info` with the original, which would hide a change made in place.
        self.atoms.info |= {
            key: value.copy() for key, value in self.atoms.info.items() if isinstance(value, np.ndarray)
        }
        if properties and set(properties) == {"stress"} and not has_volume(self.atoms):
            raise PropertyNotImplementedError("the stress needs a periodic cell with a volume")

        results = self._predict(self._companions(properties or list(self.model.properties)), self.atoms)
        self.results |= {name: value if value.ndim else float(value) for name, value in results.items()}
        if "stress" in results:
            self.results["stress"] = full_3x3_to_voigt_6_stress(results["stress"])
        if "energy" in results and self._adds_free_energy:
            self.results["free_energy"] = self.results["energy"]

    def _companions(self, wanted: Sequence[str]) -> list[str]:
        """What to compute along with the wanted properties, because it comes almost free.

        The energy goes with its responses, and all other properties with each other. Spin dynamics asks for
        derivatives by the moments alone, and is spared those by the positions.
        """
        known = self.model.properties
        wanted = ["energy" if name == "free_energy" and self._adds_free_energy else name for name in wanted]
        families = {self.model.source(name) == "energy" for name in wanted}
        skipped = {"positions", "strain"} if all(known[name].by in self.model.inputs for name in wanted) else set()
        skipped |= set() if has_volume(self.atoms) else {"strain"}
        names = [n for n, p in known.items() if (self.model.source(n) == "energy") in families and p.by not in skipped]
        # ASE's extxyz writer fails on this result, so it is there only on request.
        return [name for name in names if name != "born_effective_charges" or name in wanted]

    def _predict(self, names: Sequence[str], atoms: Atoms) -> dict[str, np.ndarray]:
        return self.model._predict(atoms, names, self._verlet, self._dtype)


def _state(atoms: Atoms) -> dict[str, Any]:
    return {name: atoms.arrays.get(name) for name in all_changes} | {"cell": atoms.cell.array, "pbc": atoms.pbc}


def _differ(a: np.ndarray | None, b: np.ndarray | None, tolerance: float | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return a is not b
    return a.tobytes() != b.tobytes() and not np.abs(a.astype(float) - b).max() <= (tolerance or 0)


def _precision(dtype: Any) -> np.dtype | None:
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if dtype is not None and name not in ("float32", "float64"):
        raise ValueError(f"dtype is {dtype!r}; choose 'float32' or 'float64'")
    return None if dtype is None else np.dtype(name)
