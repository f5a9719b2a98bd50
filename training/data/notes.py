"""What a user should know about the training data before trusting the fit."""

from collections.abc import Mapping

import numpy as np

from torchace import ACE
from torchace.graph import total_charge
from torchace.polarization import in_cells

from .dataset import Dataset
from .frames import keys_found
from .suspects import suspects

QUANTUM_FRACTION = 0.15


def label_notes(data: Dataset, model: ACE) -> dict[str, str]:
    frames = [example.frame for example in data.examples]
    keys, notes = keys_found(frames), suspects(frames, {t.key: t.factor() for t in data.targets})
    symbols = np.concatenate([frame.atoms.get_chemical_symbols() for frame in frames])
    charges = np.array([total_charge(frame.atoms) for frame in frames])

    if unseen := [s for group in model.config.element_groups for s in group.split("-") if s not in symbols]:
        notes.append(
            f"no frame has {', '.join(unseen)}: a neighbour counts as one of its group, and its own values mean nothing"
        )
    for p in (target.property for target in data.targets):
        missing = set(symbols) - set(symbols[np.isfinite(data.labels(p.name)).any(1)]) if p.per_atom else ()
        if missing and not p.derivative:
            notes.append(f"no {' or '.join(sorted(missing))} atom has a label of {p.name}; its values mean nothing")
        if p.charge_rule == "sum" and not p.rank:
            excess = np.nan_to_num([example.labels[p.name].sum() for example in data.examples] - charges)
            if abs(excess[worst := np.abs(excess).argmax()]) > 0.1:
                found = f"{frames[worst].origin}: {p.name} add up to {excess[worst] + charges[worst]:.2f}"
                notes.append(f"{found}, but the model's will add up to its total_charge, {charges[worst]:g}")
    for frame, charge in zip(frames, charges, strict=True) if model.config.formal_charges else ():
        formal = sum(model.config.formal_charges.get(symbol, 0) for symbol in frame.atoms.symbols)
        if frame.atoms.pbc.any() and formal != charge:
            notes.append(f"{frame.origin}: the formal charges add up to {formal:g}, but its total_charge is {charge:g}")
            break
    if "total_charge" not in keys and any(np.any(frame.atoms.info.get("charge", 0)) for frame in frames):
        notes.append("the key 'charge' is ignored, and all frames count as neutral; rename it to total_charge")
    if np.ptp(charges) and not {"total_charge", "charges"} & model.inputs.keys():
        notes.append("total_charge varies, but is not among model.inputs")
    if "magmoms" in keys and "magmoms" not in model.inputs and "energy" in model.heads:
        notes.append("the energy does not depend on the key 'magmoms'; a magnetic model reads initial_magmoms")
    if "energy" in model.heads and "energy" not in model.metadata["labels"] and "converted from" not in model.metadata:
        notes.append("there are no energy labels, so the energy has an arbitrary offset")
    return {f"warning {number}": note for number, note in enumerate(notes, start=1)}


def quantum_notes(model: ACE, data: Dataset, errors: Mapping[str, np.ndarray]) -> dict[str, str]:
    """Of periodic dipoles that are missed by a good part of e times a cell vector. Large labels alone are no sign."""
    for name in (name for name in errors if model.describe(name).charge_rule == "moment"):
        frames = (example.frame.atoms for example in data.examples)
        cells = [
            np.abs(in_cells(error, atoms)).max()
            for error, atoms in zip(errors[name], frames, strict=True)
            if atoms.pbc.any()
        ]
        if (share := np.sum(np.greater(cells, QUANTUM_FRACTION)) / max(np.isfinite(cells).sum(), 1)) > 0.02:
            found = f"{name} is off by over {QUANTUM_FRACTION:g} e times a cell vector in {share:.0%} of the frames"
            if model.config.formal_charges:
                return {"warning": f"{found}; check the formal charges and the labels' unit and sign"}
            remedy = "set model.formal_charges, like {Si: 4, O: -2}, to fit it modulo the cell"
            return {"warning": f"{found}. If it is a Berry phase, {remedy}"}
    return {}
