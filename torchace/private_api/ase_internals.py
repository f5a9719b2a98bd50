"""The private interfaces of ASE that we use. A new release of ASE may change any of them without notice."""

from copy import copy
from typing import Any, TypeVar

import numpy as np
from ase import Atoms, units
from ase.outputs import Properties, all_outputs

Dynamics = TypeVar("Dynamics", bound=type)


class SI:
    """The constants from which ASE derives its units, in SI units."""

    atomic_mass_unit: float = units._amu  # kg
    avogadro: float = units._Nav  # 1/mol
    elementary_charge: float = units._e  # C
    hbar: float = units._hbar  # J·s
    planck: float = units._hplanck  # J·s
    speed_of_light: float = units._c  # m/s
    vacuum_permittivity: float = units._eps0  # F/m


def shallow_copy(atoms: Atoms) -> Atoms:
    """Return a copy that shares the arrays and the calculator, but whose entries, cell and `pbc` can be set apart."""
    new = copy(atoms)
    new.info, new.arrays = dict(atoms.info), dict(atoms.arrays)
    new._cellobj, new._pbc = atoms.cell.copy(), atoms.pbc.copy()  # ASE sets these two in place.
    return new


class LenientProperties(Properties):
    """ASE's `Properties`, which here also takes shapes that ASE does not expect, as of moments that are vectors."""

    def _setvalue(self, name: str, value: Any) -> None:
        if name in self._dct or np.ndim(value) == len(all_outputs[name].shapespec):
            super()._setvalue(name, value)
        else:
            self._dct[name] = value


def without_forces_for_observers(dynamics: Dynamics) -> Dynamics:
    """Decorate a class of ASE dynamics, so that it does not compute the forces after each step for its observers.

    Observers that need any ask for them.
    """
    dynamics._refresh_properties = lambda _: None  # type: ignore[attr-defined]
    return dynamics


def exclude_centre_of_mass(bussi: Any, temperature: float) -> None:
    """Tell ASE's `Bussi` thermostat at this temperature (K) that the centre of mass is at rest, and takes no energy."""
    bussi.ndof -= 3
    bussi.target_kinetic_energy = bussi.ndof * units.kB * temperature / 2


def barostat_state(langevin: Any) -> tuple[Any, Any]:
    """Return the momentum of the cell in ASE's `LangevinBAOAB`, and the force on it, as numbers or nested lists."""
    return np.array(langevin.p_eps).tolist(), np.array(langevin.force_eps).tolist()


def restore_barostat(langevin: Any, momentum: Any = None, force: Any = None) -> None:
    """Give ASE's `LangevinBAOAB` what `barostat_state` has returned. A part that is None stays as it is."""
    for name, value in (("p_eps", momentum), ("force_eps", force)):
        if value is not None:  # Even a flexible cell starts with the momentum 0, which is one number.
            setattr(langevin, name, np.array(value) if np.ndim(value) else value)
