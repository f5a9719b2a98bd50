"""Infrared absorption, from the changes of the dipole, and the dielectric function that follows from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ...polarization import dipole_change
from ..calculator import dipole_of, dipole_source
from .config import SpectraConfig
from .continuity import Interval
from .kind import Conditions, Curves, SpectrumKind
from .optics import dielectric_function, n_alpha
from .plot import Panel
from .spectrum import KM_PER_MOL, Spectrum
from .tables import MAIN, WAVENUMBERS, Table, from_wavenumber

BORN = "born_effective_charges"
N_ALPHA = "n_alpha (1/cm)"

DIELECTRIC_STRIDE = 50
"""ε∞ is the mean over frames that are this far apart."""

EPSILON_LEGENDS = {"epsilon_real": "ε′", "epsilon_real - epsilon_infinity": "ε′ − ε∞", "epsilon_imaginary": "ε″"}


class InfraredKind(SpectrumKind):
    """The curve `infrared`, whose X is the dipole. Without one, Born charges give its changes."""

    name = "infrared"
    unit = "km/mol"
    last_columns = (N_ALPHA,)

    def __init__(self, calculator: BaseCalculator, config: SpectraConfig) -> None:
        super().__init__(calculator, config)
        self.source = dipole_source(calculator)
        self.epsilons: list[float] = []
        self.observed = 0

    def mode_amplitudes(self, atoms: Atoms, displacements: np.ndarray) -> dict[str, np.ndarray]:
        if BORN not in self.calculator.implemented_properties:
            return {}
        return {"infrared": np.sqrt(KM_PER_MOL) * self.slopes(BORN, atoms, displacements)}

    def evaluate(self, atoms: Atoms) -> Any:
        if self.source == BORN:
            return self.calculator.get_property(BORN, atoms)
        return dipole_of(self.calculator, atoms)

    def changes(self, before: Any, after: Any, interval: Interval) -> dict[str, np.ndarray]:
        if self.source == BORN:
            change = np.einsum("kab,kb->a", (before + after) / 2, interval.step.moves)
        else:
            change = dipole_change(before, after, interval.step)
        return {"infrared": np.sqrt(KM_PER_MOL) * change}

    def wanted_tables(self) -> dict[str, bool]:
        return {MAIN: self.source is not None, "dielectric": self.config.wants_dielectric}

    def require_possible(self, atoms: Atoms) -> None:
        if self.config.wants_dielectric and self.source is None:
            raise ValueError("`dielectric` needs a model of the dipole or of Born charges")
        if self.config.wants_dielectric and not atoms.pbc.all():
            raise ValueError("`dielectric` needs a cell that is periodic along all three vectors; see `cell`")

    def observe(self, atoms: Atoms) -> None:
        is_needed = self.config.dielectric and self.config.epsilon_infinity is None
        is_due = self.observed % DIELECTRIC_STRIDE == 0
        if is_needed and is_due and "dielectric_tensor" in self.calculator.implemented_properties:
            self.epsilons.append(np.trace(self.calculator.get_property("dielectric_tensor", atoms)) / 3)
        self.observed += 1

    def tables(self, curves: Curves, conditions: Conditions) -> dict[str, Table]:
        tables = {MAIN: super().tables(curves, conditions)[self.name]}
        if conditions.volume:
            spectrum = Spectrum(curves.wavenumbers, curves.by_name["infrared"], None, None)
            tables[MAIN][N_ALPHA] = n_alpha(spectrum, conditions.volume)
            if self.config.wants_dielectric:
                tables["dielectric"] = from_wavenumber(self.config.width, self._dielectric(spectrum, conditions.volume))
        return tables

    def _dielectric(self, spectrum: Spectrum, volume: float) -> Table:
        epsilon_infinity = float(np.mean(self.epsilons)) if self.epsilons else self.config.epsilon_infinity
        epsilon = dielectric_function(spectrum, volume, epsilon_infinity or 0.0)
        real = "epsilon_real" if epsilon_infinity else "epsilon_real - epsilon_infinity"
        return {WAVENUMBERS: spectrum.wavenumbers, real: epsilon.real, "epsilon_imaginary": epsilon.imag}

    def panels(self, tables: Mapping[str, Table]) -> list[Panel]:
        main = tables.get(MAIN, {})
        unit, curve = ("n α (cm⁻¹)", "n_alpha") if N_ALPHA in main else ("(km/mol per cm⁻¹)", "infrared")
        return [
            Panel(self.name, f"Infrared absorption\n{unit}", main, {curve: "model"}),
            Panel(self.name, "Dielectric function", tables.get("dielectric", {}), EPSILON_LEGENDS, has_bands=False),
        ]

    def heading_pattern(self) -> str:
        return r"infrared \(km/mol|epsilon_real"
