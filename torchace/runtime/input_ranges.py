"""The sizes of moments, charges and fields that a model was trained on, and a check of a structure against those."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import Graph
from ..kernels.backend import array
from ..properties import Property

RANGES = "input ranges"
"""The key in a model's metadata. Each input has its `unit`, whether it is `signed`, and for each of the `elements`
the lowest and the highest of its `input_sizes`."""

RANGE_MARGIN, SIZE_MARGIN = 0.25, 0.1
"""An input may lie outside an element's range by the larger of two margins: the first share of that range's width,
or the second share of the largest size that any element had."""

NOUNS = {"magmoms": "magnetic moment", "charges": "charge"}


def is_signed(tensor: Property) -> bool:
    """Return whether no symmetry changes the input's sign, so that its value counts and not only its length."""
    return not (tensor.rank or tensor.axial or tensor.time_odd)


def input_sizes(graph: Graph, name: str, signed: bool) -> np.ndarray:
    """Return what each atom sees of an input, as one invariant number: its value, or else its norm."""
    # A model takes the total charge per atom.
    values = array(graph.total_charge / graph.sizes() if name == "total_charge" else graph.inputs[name])
    values = values.reshape(len(values), -1)
    sizes = values[:, 0] if signed else np.sqrt(np.einsum("ic,ic->i", values, values))
    return sizes if len(sizes) == len(graph.numbers) else sizes[array(graph.batch)]


class Outlier(NamedTuple):
    """Among the atoms of one element, the one whose input is furthest outside the range of the training."""

    name: str
    symbol: str
    atom: int
    size: float


class InputRanges:
    """The ranges of the inputs in a model's metadata, to compare structures with. An older file has none.

    Args:
        margins: How many times the usual margin an input may lie outside its range.
    """

    def __init__(self, elements: Sequence[str], metadata: Mapping[str, Any], margins: int = 1) -> None:
        self.elements = elements
        self.records: Mapping[str, Any] = metadata.get(RANGES, {})
        self.limits: dict[str, np.ndarray] = {}  # by input: the lowest and highest allowed sizes, (2, elements)
        for name, record in self.records.items():
            seen = record["elements"]
            lowest, highest = np.array([seen.get(symbol, (-np.inf, np.inf)) for symbol in elements]).T
            largest = np.abs(list(seen.values())).max()
            margin = margins * np.maximum(RANGE_MARGIN * (highest - lowest), SIZE_MARGIN * largest)
            self.limits[name] = np.array([lowest - margin, highest + margin])

    def outliers(self, graph: Graph, species: np.ndarray) -> Iterator[Outlier]:
        """Yield those among the first atoms of one structure, which have these `species`."""
        for name, limits in self.limits.items():
            if name != "total_charge" and name not in graph.inputs:
                continue
            sizes = input_sizes(graph, name, self.records[name]["signed"])[: len(species)]
            excess = np.maximum(limits[0][species] - sizes, sizes - limits[1][species])
            if excess.max() <= 0:
                continue
            for element in np.unique(species[excess > 0]):
                atom = int(np.where(species == element, excess, 0).argmax())
                yield Outlier(name, self.elements[element], atom, float(sizes[atom]))

    def finding(self, outlier: Outlier, atom: int) -> tuple[tuple[str, ...], str]:
        """Return the kind of warning and its text, which gives the outlier's atom this number."""
        name, symbol, _, size = outlier
        record = self.records[name]
        unit = f" {record['unit']}" if record["unit"] else ""
        seen = " to ".join(dict.fromkeys(f"{x:.3g}" for x in record["elements"][symbol])) + unit
        ending = "in training; the prediction is an extrapolation"
        subject = f"the input {name}" if record["signed"] else f"the norm of the input {name}"
        if name == "total_charge":
            subject = "the total charge per atom"
        if not record["per atom"]:
            return ("input", name), f"{subject} is {size:.3g}{unit}, and was {seen} {ending}"
        subject = f"the {NOUNS[name]}" if name in NOUNS else subject
        return ("input", name, symbol), (
            f"{subject} of atom {atom} ({symbol}) is {size:.3g}{unit}, and that of every {symbol} was {seen} {ending}"
        )
