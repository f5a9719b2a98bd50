"""JSON with pymatgen's structures in it: entries, lists of records, and tables that pandas wrote.

Only the structures go to pymatgen. Its general decoder would import whatever module a file names.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms

from .common import File, is_per_atom_by_shape, library, structure

GROUPS = ("data", "outputs", "output", "properties")
"""The parts of a record whose entries are labels too."""

RENAMED = {"magmom": "magmoms", "uncorrected_total_energy": "energy"}
PER_ATOM = ("force", "forces", "magmoms", "charges", "born_effective_charges")


def read(file: File) -> Iterator[Atoms]:
    """Yield each structure, with the numbers and the text of its record as labels."""
    core, text = library("pymatgen.core"), "".join(file.lines())
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise ValueError(f"it is no valid JSON: {error}") from None
        content = [json.loads(line) for line in text.splitlines() if line.strip()]
    for record in _records(content):
        key = next(key for key, value in record.items() if _is_structure(value))
        atoms = _atoms(core, record[key])
        entries = {name: value for name, value in record.items() if name != key}
        for group in (record[key].get("properties"), *(entries.get(name) for name in GROUPS)):
            entries |= group if isinstance(group, dict) else {}
        for name, value in entries.items():
            _store(atoms, RENAMED.get(name, name), value)
        if "stress" in atoms.info:
            file.note(
                "it does not state the convention of 'stress'; for VASP's, set --properties.stress.unit kbar and "
                "--properties.stress.sign -1"
            )
        yield atoms


def _is_structure(value: Any) -> bool:
    return isinstance(value, dict) and "sites" in value


def _records(content: Any) -> Iterator[dict[str, Any]]:
    """Yield each dict that has a structure among its values."""
    if _is_structure(content):
        yield {"structure": content}
    elif isinstance(content, list):
        for item in content:
            yield from _records(item)
    elif not isinstance(content, dict):
        return
    elif {"columns", "data"} <= content.keys():
        yield from _records([dict(zip(content["columns"], row, strict=True)) for row in content["data"]])
    elif rows := _row_names(content):
        for row in rows:
            yield {name: column[row] for name, column in content.items()}
    elif all(map(_is_structure, content.values())) and len(content) > 1:
        yield from _records(list(content.values()))
    elif any(map(_is_structure, content.values())):
        yield content
    else:
        yield from _records(list(content.values()))


def _row_names(content: dict[str, Any]) -> list[Any]:
    """Return the names of the rows if the content is a table by columns, of which one has only structures."""
    columns = [dict(enumerate(column)) if isinstance(column, list) else column for column in content.values()]
    if not all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        return []
    has_structures = any(column and all(map(_is_structure, column.values())) for column in columns)
    return list(columns[0]) if has_structures else []


def _atoms(core: Any, described: dict[str, Any]) -> Atoms:
    is_periodic = "lattice" in described
    found = (core.Structure if is_periodic else core.Molecule).from_dict(described)
    if not found.is_ordered:
        raise ValueError("a site is partly occupied")
    cell, pbc = (found.lattice.matrix, found.lattice.pbc) if is_periodic else (None, False)
    symbols = [site["species"][0]["element"] for site in described["sites"]]  # pymatgen itself calls D and T hydrogen.
    atoms = structure(symbols, found.cart_coords, cell, pbc)
    if described.get("charge"):
        atoms.info["total_charge"] = described["charge"]
    for name, values in found.site_properties.items():
        if (array := _numbers(values)) is not None and name != "charge":
            atoms.arrays[RENAMED.get(name, name)] = array
    return atoms


def _numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, dict) and value.get("@module") == "numpy":
        value = value["data"]
    if value is None or isinstance(value, dict | str):
        return None
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return None


def _store(atoms: Atoms, name: str, value: Any) -> None:
    array = _numbers(value)
    if isinstance(value, str) and not name.startswith("@"):
        atoms.info[name] = value
    elif array is None or not array.size:
        return
    elif array.shape[:1] == (len(atoms),) and (name in PER_ATOM or is_per_atom_by_shape(array.shape)):
        atoms.arrays[name] = array
    else:
        atoms.info[name] = array if array.ndim else array.item()
