"""What `torchace inspect` shows of a data file or a model."""

import zipfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchace import ACE, load

from ..data.frames import Frame, Reading, read_frames
from ..data.geometry import shortest_distances
from ..data.suspects import suspects
from .console import Console
from .description import describe_model


def inspect(paths: Sequence[Path], reading: Reading, console: Console) -> None:
    models = [p for p in paths if (p / "model.pt").exists() or p.suffix in (".pt", ".ckpt") or zipfile.is_zipfile(p)]
    for path in models:
        _inspect_model(load(path), console)
    if files := [path for path in paths if path not in models]:
        _inspect_frames(read_frames(files, reading), console)


def _inspect_model(model: ACE, console: Console) -> None:
    console.facts(describe_model(model))
    rows = [
        (name, "atom" if p.per_atom else "structure", p.indices or "scalar", p.unit)
        for name, p in model.properties.items()
    ]
    console.table(("property", "per", "indices", "unit"), rows)
    extras = {"on request": model.on_request, "uncertainties": model.uncertain()}
    console.facts({kind: ", ".join(names) for kind, names in extras.items() if names})


def _inspect_frames(frames: list[Frame], console: Console) -> None:
    sizes = [len(frame.atoms) for frame in frames]
    elements = Counter(symbol for frame in frames for symbol in frame.atoms.symbols)
    try:
        distances = shortest_distances(frames)
    except ValueError:  # A cell in nm has too many neighbours, and is warned of below.
        distances = shortest_distances(frames, 0.5)
    console.facts(
        {
            "frames": f"{len(frames)}, of which {sum(frame.atoms.pbc.any() for frame in frames)} periodic",
            "atoms": f"{sum(sizes)}, from {min(sizes)} to {max(sizes)} in a frame",
            "elements": ", ".join(f"{symbol} ({count})" for symbol, count in elements.items()),
            "shortest": ", ".join(f"{pair} {distance:.3f} Å" for pair, distance in distances.items()) or "no bonds",
        }
    )

    values = defaultdict(list)
    for frame in frames:
        for key, value in frame.entries():
            values[key].append((np.asarray(value), frame.is_per_atom(key)))
    rows = []
    for key, found in sorted(values.items()):
        shapes = {("atoms", *value.shape[1:]) if per_atom else value.shape for value, per_atom in found}
        shape = " or ".join(sorted(" × ".join(map(str, shape)) or "scalar" for shape in shapes))
        rows.append((key, str(len(found)), shape, _range([value for value, _ in found])))
    console.table(("key", "frames", "shape", "range"), rows)
    for note in suspects(frames, dict.fromkeys(values, 1.0)):
        console.facts({"warning": note})


def _range(values: list[np.ndarray]) -> str:
    if any(value.dtype.kind not in "biuf" for value in values):
        return "text"
    numbers = np.concatenate([value.ravel() for value in values]).astype(float)
    known = numbers[~np.isnan(numbers)]
    missing = f", {1 - len(known) / len(numbers):.0%} NaN" if len(known) < len(numbers) else ""
    return f"{known.min():.6g} to {known.max():.6g}{missing}" if len(known) else "NaN"
