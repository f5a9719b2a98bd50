"""What `torchace inspect` shows of a data file or a model."""

import zipfile
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchace import ACE, Property
from torchace.io.console import Console
from torchace.io.frames import Frame, keys_found, namesakes, read_frames
from torchace.io.model_file import load_expansion
from torchace.io.names import canonical_name
from torchace.io.supplements import Reading
from torchace.io.writing import require_extxyz, write_extxyz

from ..config import TargetConfig
from ..data.contradictions import contradictions
from ..data.geometry import shortest_distances
from ..data.suspects import suspects
from ..data.targets import Target
from ..data.tidying import built_in_targets, tidied, with_their_labels
from .description import describe_model
from .trust import unlabelled_notes


def inspect(
    paths: Sequence[Path], reading: Reading, properties: Mapping[str, TargetConfig], out: Path | None, console: Console
) -> None:
    """Describe models and data files. A model's added terms are listed, and need not be given.

    Args:
        paths: The models and the data files.
        reading: What to assume where the data files say nothing.
        properties: The keys, units, signs and orders of their labels.
        out: An extended XYZ file to write the frames to, with their labels in ASE's names and units.
        console: The terminal.
    """
    models = [path for path in paths if _is_model(path)]
    files = [path for path in paths if path not in models]
    if out:
        require_extxyz(out)
        if not files:
            raise ValueError("--out writes structures, but only models were given; see `torchace export`")
    for path in models:
        _inspect_model(load_expansion(path), console)
    if not files:
        return

    frames = read_frames(files, reading)
    _inspect_frames(frames, console)
    try:
        targets = built_in_targets(frames, properties)
        labelled = with_their_labels(frames, targets)
    except ValueError as error:  # Looking at such a file is how one finds the options that it needs.
        if out or properties:
            raise
        targets, labelled = [], []
        console.facts({"warning": str(error)})
    read = {key for target in targets for key in (target.key, *target.other_keys)}
    unread, own_names = [key for key in keys_found(frames) if key not in read], namesakes(frames)
    others = [Target(Property(canonical_name(key, own_names)), key, TargetConfig()) for key in unread]
    for note in [*suspects(frames, [*targets, *others]), *contradictions(labelled)]:
        console.facts({"warning": note})
    if out:
        write_extxyz([tidied(frame, labels, targets) for frame, labels in labelled], out, "inspect")
        console.facts({"written": str(out)})


def _is_model(path: Path) -> bool:
    if (path / "model.pt").exists() or path.suffix in (".pt", ".ckpt"):
        return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())


def _inspect_model(model: ACE, console: Console) -> None:
    console.facts(describe_model(model))
    rows = [
        (name, "atom" if p.per_atom else "structure", p.indices or "scalar", p.unit, _kind(p))
        for name, p in model.properties.items()
    ]
    console.table(("property", "per", "indices", "unit", "kind"), rows)
    extras = {"on request": model.on_request, "uncertainties": model.uncertain()}
    console.facts({kind: ", ".join(names) for kind, names in extras.items() if names})
    if notes := unlabelled_notes(model):
        console.facts({"unlabelled": "; ".join(notes)})


def _kind(target: Property) -> str:
    parity = "axial" if target.axial else "polar"
    return parity if target.per_atom else f"{parity}, {'intensive' if target.intensive else 'summed over atoms'}"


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


def _range(values: list[np.ndarray]) -> str:
    if any(value.dtype.kind not in "biuf" for value in values):
        return "text"
    numbers = np.concatenate([value.ravel() for value in values]).astype(float)
    known = numbers[~np.isnan(numbers)]
    missing = f", {1 - len(known) / len(numbers):.0%} NaN" if len(known) < len(numbers) else ""
    return f"{known.min():.6g} to {known.max():.6g}{missing}" if len(known) else "NaN"
