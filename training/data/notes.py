"""What a user should know about the training data before trusting the fit."""

import numpy as np

from torchace import ACE
from torchace.graph import total_charge

from .dataset import Dataset
from .frames import keys_found


def label_notes(data: Dataset, model: ACE) -> dict[str, str]:
    frames = [example.frame for example in data.examples]
    keys, notes = keys_found(frames), []
    symbols = np.concatenate([frame.atoms.get_chemical_symbols() for frame in frames])
    charges = np.array([total_charge(frame.atoms) for frame in frames])

    for p in (target.property for target in data.targets):
        missing = set(symbols) - set(symbols[np.isfinite(data.labels(p.name)).any(1)]) if p.per_atom else ()
        if missing and not p.derivative:
            notes.append(f"no {' or '.join(sorted(missing))} atom has a label of {p.name}; its values mean nothing")
        if p.charge_rule == "sum" and not p.rank:
            excess = np.nan_to_num([example.labels[p.name].sum() for example in data.examples] - charges)
            if abs(excess[worst := np.abs(excess).argmax()]) > 0.1:
                found = f"{frames[worst].origin}: {p.name} add up to {excess[worst] + charges[worst]:.2f}"
                notes.append(f"{found}, but the model's will add up to its total_charge, {charges[worst]:g}")
    if "total_charge" not in keys and any(np.any(frame.atoms.info.get("charge", 0)) for frame in frames):
        notes.append("the key 'charge' is ignored, and all frames count as neutral; rename it to total_charge")
    if np.ptp(charges) and not {"total_charge", "charges"} & model.inputs.keys():
        notes.append("total_charge varies, but is not among model.inputs")
    if "magmoms" in keys and "magmoms" not in model.inputs and "energy" in model.heads:
        notes.append("the energy does not depend on the key 'magmoms'; a magnetic model reads initial_magmoms")
    if "energy" in model.heads and "energy" not in model.metadata["labels"] and "converted from" not in model.metadata:
        notes.append("there are no energy labels, so the energy has an arbitrary offset")
    return {f"warning {number}": note for number, note in enumerate(notes, start=1)}
