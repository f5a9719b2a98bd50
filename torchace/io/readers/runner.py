"""RuNNer's and n2p2's input.data."""

import io
import re
from collections.abc import Iterator

import ase.io
from ase import Atoms

from .common import CONVERTED, ISOTOPES, File, set_isotopes
from .text import blocks

_SYMBOL = re.compile(r"^(\s*atom(?:\s+\S+){3}\s+)(\w+)", re.MULTILINE)


def read(file: File) -> Iterator[Atoms]:
    """Yield each structure, which ASE converts from bohr and hartree. Its charges are labels and possible inputs."""
    for block in blocks(file.lines(), "begin", "end"):
        text = re.sub(r"begin\s+set=\w+", "begin", "".join(block))
        atoms = ase.io.read(io.StringIO(_SYMBOL.sub(_with_element, text)), format="runnerdata")
        set_isotopes(atoms, [symbol.capitalize() for _, symbol in _SYMBOL.findall(text)])
        atoms.info[CONVERTED] = "atomic units"
        if atoms.get_initial_charges().any() and atoms.calc is not None:
            atoms.calc.results["charges"] = atoms.get_initial_charges()
        yield atoms


def _with_element(row: re.Match[str]) -> str:
    symbol = row[2].capitalize()
    return row[1] + ("H" if symbol in ISOTOPES else symbol)
