"""The ASE calculator."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ..graph import Graph, has_volume
from ..inputs import stored_input
from ..io.model_file import load
from ..model.ace import ACE

__all__ = ["ACECalculator"]

GEOMETRY = {"positions", "numbers", "cell", "pbc"}


class ACECalculator(Calculator):
    """An ASE calculator for everything that a model predicts.

    `get_property(name, atoms)` gives any property in its Cartesian shape, except that the stress is ASE's six
    Voigt numbers. The total charge is `atoms.info["total_charge"]`, or zero. A model that depends on moments or
    charges takes the atoms' initial ones.

    Args:
        model: A model, or the path of a model file.
    """

    def __init__(self, model: ACE | str | os.PathLike[str], **kwargs: Any) -> None:
        self.model = model if isinstance(model, ACE) else load(model)
        self.implemented_properties = list(self.model.properties)
        self._adds_free_energy = "energy" in self.model.properties and "free_energy" not in self.model.properties
        if self._adds_free_energy:
            self.implemented_properties.append("free_energy")
        self._graph: Graph | None = None
        super().__init__(**kwargs)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        for name in {"total_charge", *self.model.inputs} if self.atoms is not None else ():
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
        if GEOMETRY & set(system_changes):
            self._graph = None
        super().calculate(atoms, properties, system_changes)
        # ASE's copy shares the arrays in `info` with the original, which would hide a change made in place.
        self.atoms.info |= {
            key: value.copy() for key, value in self.atoms.info.items() if isinstance(value, np.ndarray)
        }
        if properties and set(properties) == {"stress"} and not has_volume(self.atoms):
            raise PropertyNotImplementedError("the stress needs a periodic cell with a volume")

        results = self._predict(self._companions(properties or list(self.model.properties)))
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

    def _graph_of(self, atoms: Atoms) -> Graph:
        """For a structure with the present geometry, whose neighbour list is then kept."""
        inputs = self.model.inputs.values()
        self._graph = self.model.graph(atoms) if self._graph is None else self._graph.with_inputs([atoms], inputs)
        return self._graph

    def _predict(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        return self.model.predict(self._graph_of(self.atoms), names)
