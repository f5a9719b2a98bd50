"""The ASE calculator."""

import os
from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from ..graph import has_volume, total_charge
from ..io.model_file import load
from ..model.ace import ACE

__all__ = ["ACECalculator"]


class ACECalculator(Calculator):
    """An ASE calculator for everything that a model predicts.

    `get_property(name, atoms)` gives any property in its Cartesian shape, except that the stress is ASE's six
    Voigt numbers. The total charge is `atoms.info["total_charge"]`, or zero.

    Args:
        model: A model, or the path of a model file.
    """

    def __init__(self, model: ACE | str | os.PathLike[str], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.model = model if isinstance(model, ACE) else load(model)
        self.implemented_properties = list(self.model.properties)
        if "energy" in self.model.properties:
            self.implemented_properties.append("free_energy")

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        if self.atoms is not None and total_charge(atoms) != total_charge(self.atoms):
            changes.append("total_charge")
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
        wanted = ["energy" if name == "free_energy" else name for name in properties or self.model.properties]
        if properties and set(properties) == {"stress"} and not has_volume(self.atoms):
            raise PropertyNotImplementedError("the stress needs a periodic cell with a volume")

        # Dynamics needs the energy's family alone; the other properties are computed together, over one atomic base.
        families = {self.model.source(name) == "energy" for name in wanted}
        names = [name for name in self.model.properties if (self.model.source(name) == "energy") in families]
        results = self.model.predict(self.atoms, [name for name in names if name != "stress" or has_volume(self.atoms)])

        self.results |= {name: value if value.ndim else float(value) for name, value in results.items()}
        if "stress" in results:
            self.results["stress"] = full_3x3_to_voigt_6_stress(results["stress"])
        if "energy" in results:
            self.results["free_energy"] = self.results["energy"]
