"""Labelling structures with an ASE calculator, such that no label is lost."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator

from torchace.io.safe_write import replacing
from torchace.properties import BUILT_IN

from .data.readers.common import RESULTS
from .data.writing import write_extxyz
from .output.console import Console


class Labeller:
    """Writes each structure to a file of its own in a folder, as soon as it has its labels."""

    def __init__(
        self, calculator: BaseCalculator, targets: Sequence[str], elements: Iterable[str], folder: Path
    ) -> None:
        if not hasattr(calculator, "get_property"):
            raise ValueError(f"the calculator is a {type(calculator).__name__}; expected one of ASE")
        if missing := [name for name in targets if name not in calculator.implemented_properties]:
            raise ValueError(
                f"the calculator cannot give {missing[0]}, but {', '.join(calculator.implemented_properties)}"
            )
        self.calculator, self.targets, self.folder = calculator, targets, folder
        self.name = type(calculator).__name__
        self._claim(sorted(elements))

    def _claim(self, elements: list[str]) -> None:
        """Labels of two methods must not be mixed."""
        own = json.loads(
            json.dumps(
                _method(self.calculator) | {"targets": sorted(self.targets), "elements": elements}, default=_plain
            )
        )
        path = self.folder / "method.json"
        if path.exists() and self.files():
            other = json.loads(path.read_text(encoding="utf-8"))
            if changed := [key for key in other | own if own.get(key) != other.get(key)]:
                raise ValueError(
                    f"{self.folder} has labels with {changed[0]} = {other.get(changed[0])}, and now that is "
                    f"{own.get(changed[0])}; choose another out, or delete {path} if the method is the same"
                )
        with replacing(path) as temporary:
            temporary.write_text(json.dumps(own, indent=1) + "\n", encoding="utf-8")

    def files(self, last_round: int | None = None) -> list[Path]:
        paths = sorted(self.folder.glob("[0-9]*-[0-9]*.xyz"))
        return [path for path in paths if last_round is None or int(path.stem.partition("-")[0]) <= last_round]

    def label(self, structures: Sequence[Atoms], number: int, console: Console) -> None:
        """Those of a round that have no file yet. One that the calculator fails on is left out, unless all do."""
        errors = []
        for index, atoms in enumerate(console.track(structures, "Labelling")):
            path = self.folder / f"{number:03}-{index:03}.xyz"
            if path.exists():
                continue
            try:
                labelled = self._labelled(atoms)
            except PropertyNotImplementedError:
                raise
            except Exception as error:  # A code can fail in any way.
                warnings.warn(f"{self.name} failed on structure {index} of round {number}: {error!r}", stacklevel=3)
                errors.append(error)
            else:
                write_extxyz([labelled], path)
        if len(errors) == len(structures):
            raise ValueError(f"{self.name} failed on all structures of round {number}: {errors[-1]!r}") from errors[-1]

    def _labelled(self, structure: Atoms) -> Atoms:
        atoms = structure.copy()
        atoms.set_constraint()  # Labels are the forces on free atoms.
        atoms.calc = self.calculator
        # With the forces first, a code need not run again for them.
        names = sorted(self.targets, key=lambda name: name != "forces")
        values: dict[str, Any] = {name: np.array(self.calculator.get_property(name, atoms), float) for name in names}
        if bad := [name for name, value in values.items() if not np.isfinite(value).all()]:
            raise ValueError(f"its {bad[0]} is not finite")
        labelled = atoms.copy()
        labelled.info["labelled_by"] = self.name
        for name in values.keys() - set(RESULTS):
            value = values.pop(name)
            if BUILT_IN[name].per_atom if name in BUILT_IN else value.shape[:1] == (len(atoms),) != (3,):
                labelled.arrays[name] = value
            else:
                labelled.info[name] = value.ravel() if value.ndim else float(value)
        labelled.calc = SinglePointCalculator(labelled, **values)
        return labelled


def _method(calculator: BaseCalculator) -> dict[str, Any]:
    """Its class and its parameters, and those of the calculators that it adds up."""
    method = {"calculator": type(calculator).__name__} | dict(getattr(calculator, "parameters", None) or {})
    if mixer := getattr(calculator, "mixer", None):
        method |= {"parts": [_method(part) for part in mixer.calcs], "weights": mixer.weights}
    return method


def _plain(value: Any) -> Any:
    """For JSON. The text of an object may hold its address, which differs from run to run."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return str(value) if isinstance(value, Path) else type(value).__name__
