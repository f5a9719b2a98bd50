"""Choosing from the training data what a model depends on besides geometry, and how each input is scaled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchace import InputConfig, ModelConfig, Property
from torchace.graph import total_charge
from torchace.inputs import BUILT_IN_INPUTS, read_input, stored_input
from torchace.io.frames import Frame, keys_found

from ..data.targets import infer_indices

NEGLIGIBLE = 1e-6
"""An element whose values of an input all lie below this fraction of the largest does not carry it."""


def choose_inputs(model: ModelConfig, frames: Sequence[Frame], targets: Sequence[Property]) -> ModelConfig:
    """Return the model's config with `magnetism` set, and every input described from the training frames."""
    model = replace(model, magnetism=model.magnetism or _magnetism(model, frames, targets))
    inputs = model.input_configs()
    if any(target.by == "charges" for target in targets):
        inputs.setdefault("charges", InputConfig())
    if model.inputs is None and "charges" not in inputs and len(set(_total_charges(frames))) > 1:
        inputs["total_charge"] = InputConfig()
    model = replace(model, inputs={name: _with_symmetry(name, stated, frames) for name, stated in inputs.items()})
    scaled = {
        name: _with_scale(model.input_tensor(name), stated, frames) for name, stated in model.input_configs().items()
    }
    if "magmoms" in scaled and scaled["magmoms"].length_power is None and _have_one_length(frames):
        longitudinal = any(target.by == "magmoms" and target.form == "force" for target in targets)
        scaled["magmoms"] = replace(scaled["magmoms"], length_power=int(longitudinal))
    return replace(model, inputs=scaled)


def _have_one_length(frames: Sequence[Frame]) -> bool:
    """Return whether each element's moments differ in length only by rounding, which is not to be fitted."""
    moments, symbols = _values(BUILT_IN_INPUTS["magmoms"], frames)
    lengths = np.linalg.norm(moments, axis=1)
    return all(np.ptp(lengths[symbols == symbol]) <= 1e-3 * lengths.max() for symbol in set(symbols))


def _magnetism(model: ModelConfig, frames: Sequence[Frame], targets: Sequence[Property]) -> Any:
    """Return the kind of magnetism, or "none".

    Moments are an input if a target or the config needs them, or if the labels can be seen to depend on them.
    """
    needed = "magmoms" in (model.inputs or ()) or any(target.by == "magmoms" for target in targets)
    if not needed and all(stored_input(frame.atoms, "magmoms") is None for frame in frames):
        return "none"
    given = [frame for frame in frames if needed or stored_input(frame.atoms, "magmoms") is not None]
    moments, symbols = _values(BUILT_IN_INPUTS["magmoms"], given)
    if not needed and not any(np.ptp(moments[symbols == symbol], axis=0).any() for symbol in set(symbols)):
        return "none"
    if not needed and _are_starting_guesses(given):
        return "none"
    return kind_of_moments(frames)


def kind_of_moments(frames: Sequence[Frame]) -> Any:
    """Return "noncollinear" if any frame gives its moments as vectors, and otherwise "collinear"."""
    vectors = any(np.ndim(stored_input(frame.atoms, "magmoms")) > 1 for frame in frames)  # type: ignore[arg-type]
    return "noncollinear" if vectors else "collinear"


def _are_starting_guesses(frames: Sequence[Frame]) -> bool:
    """Return whether the moments are round numbers that follow from the formula, with no two of one element opposed.

    A DFT code starts from such moments and then finds its own, so the labels do not depend on them.
    """
    patterns: dict[str, list[tuple[str, list[float]]]] = {}
    for frame in frames:
        moments, symbols = _values(BUILT_IN_INPUTS["magmoms"], [frame])
        if moments[:, :2].any() or not np.allclose(moments, moments.round(2), rtol=0, atol=1e-7):
            return False
        if any(moments[symbols == symbol].min() < 0 < moments[symbols == symbol].max() for symbol in set(symbols)):
            return False
        pattern = sorted(zip(symbols.tolist(), moments.tolist(), strict=True))
        if patterns.setdefault(frame.atoms.get_chemical_formula(), pattern) != pattern:
            return False
    return True


def _total_charges(frames: Sequence[Frame]) -> list[float]:
    charges = []
    for frame in frames:
        with frame.blamed():
            charges.append(total_charge(frame.atoms))
    return charges


def _values(tensor: Property, frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Return what each atom of the frames sees of an input, as (atoms, 3^rank), and the atoms' elements."""
    values = []
    for frame in frames:
        with frame.blamed():
            is_charge = tensor.name == "total_charge"
            value = (
                np.array([total_charge(frame.atoms) / len(frame.atoms)])
                if is_charge
                else read_input(frame.atoms, tensor)
            )
        values.append(np.broadcast_to(value.reshape(len(value), -1), (len(frame.atoms), 3**tensor.rank)))
    return np.concatenate(values), np.concatenate([frame.atoms.get_chemical_symbols() for frame in frames])


def _with_symmetry(name: str, stated: InputConfig, frames: Sequence[Frame]) -> InputConfig:
    if name in BUILT_IN_INPUTS:
        return stated
    found = [(frame, value) for frame in frames if (value := stored_input(frame.atoms, name)) is not None]
    if not found:
        raise ValueError(f"no frame has the input '{name}'. Keys found: {', '.join(keys_found(frames))}")
    in_arrays = name in found[0][0].atoms.arrays
    indices = infer_indices(name, found, in_arrays) if stated.indices is None else stated.indices
    return replace(stated, indices=indices, per_atom=in_arrays if stated.per_atom is None else stated.per_atom)


def _with_scale(tensor: Property, stated: InputConfig, frames: Sequence[Frame]) -> InputConfig:
    """Return an input's options with its elements, offsets and scale filled in.

    The scale is a root mean square, never a range: moments that all have one length still have a size.
    """
    values, symbols = _values(tensor, frames)
    sizes = np.linalg.norm(values, axis=1)
    if not sizes.any():
        raise ValueError(
            f"the input '{tensor.name}' is zero in every training frame, so nothing can be learnt about it"
        )
    elements = stated.elements or tuple(dict.fromkeys(symbols[sizes > NEGLIGIBLE * sizes.max()].tolist()))
    if not tensor.per_atom and stated.elements is None:
        elements = tuple(dict.fromkeys(symbols.tolist()))

    offsets = stated.offsets
    if offsets is None and tensor.per_atom and not (tensor.rank or tensor.axial or tensor.time_odd):
        offsets = {symbol: _rounded(values[symbols == symbol].mean()) for symbol in elements if symbol in symbols}
    deviations = values - np.array([(offsets or {}).get(symbol, 0.0) for symbol in symbols])[:, None]
    if tensor.name == "magmoms":
        lengths = {
            symbol: float(np.sqrt(np.mean(sizes[symbols == symbol] ** 2))) for symbol in elements if symbol in symbols
        }
        if offsets is None:
            offsets = lengths
        deviations = values
    spread = np.sqrt(np.sum(deviations[np.isin(symbols, elements)] ** 2) / max(np.isin(symbols, elements).sum(), 1))
    scale = stated.scale or _rounded(max(spread, 1e-2 * sizes.max()))

    max_power = stated.max_power
    if max_power is None and tensor.name == "total_charge" and len(set(_total_charges(frames))) <= 2:
        max_power = (1,)  # Two charge states determine no curvature.
    return replace(stated, elements=elements, offsets=offsets, scale=scale, max_power=max_power)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
