"""Every kind of model and every solver on the stand-in device. `test_device.py` gives these their own process."""

from copy import deepcopy

import numpy as np
import pytest
import torch
from helpers import KINDS, assert_same, crystal, dressed, labelled, model_of, molecule, small_model
from stand_in import DEVICE, DeviceTensor

import torchace
from torchace import ACECalculator
from torchace.simulate import pair_coupling, relax_moments
from torchace_training import evaluate, train


def test_the_stand_in_refuses_what_a_gpu_refuses():
    x = torch.ones(3, device=DEVICE)
    assert (x * torch.tensor(2.0)).cpu().tolist() == [2, 2, 2]
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3)[x > 0]
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(x)


@pytest.mark.parametrize("kind", KINDS)
def test_the_calculator_gives_the_numbers_of_the_cpu(kind):
    model = model_of(kind)
    calculator = ACECalculator(model, device=DEVICE)
    assert next(calculator.model.parameters()).device == DEVICE and next(model.parameters()).is_cpu
    for atoms in (dressed(model, crystal()), dressed(model, molecule()[:4])):
        names = [*model.properties, *(model.on_request if not atoms.pbc.any() else ())]
        calculator.calculate(atoms, names)
        for name in set(names) - {"stress"}:
            assert_same(calculator.results[name], model.predict(atoms, name)[name], name)


def test_relaxation_and_couplings():
    model = model_of("noncollinear")
    atoms, moved = dressed(model, molecule()[:3]), deepcopy(model).to(DEVICE)
    atoms.arrays["initial_magmoms"] += 0.3
    assert_same(pair_coupling(atoms, moved, 1, 2).exchange, pair_coupling(atoms, model, 1, 2).exchange, tolerance=1e-8)
    found, expected = (relax_moments(atoms.copy(), each, fixed_lengths=True) for each in (moved, model))
    assert_same(found[1] @ found[2], expected[1] @ expected[2], tolerance=1e-5)


LAYERS = {"channels": 4, "layers": 1, "layer_order": 2, "l_max": 1, "layer_radial": 4}
FITS = {
    "direct": {"direct": {"robust_passes": 1}},
    "adam": {"solver": "adam"},
    "lbfgs": {"model": {"embedding": "sqrt"}},
    "soap": {"model": LAYERS},
    "adamw": {"solver": "adam", "model": LAYERS | {"max_degree": None}},
    "spins": {"model": {"magnetism": "noncollinear", "max_degree": [3]}},
}


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_gives_the_model_of_the_cpu(kind, tmp_path):
    teacher = model_of("noncollinear") if kind == "spins" else small_model(["energy", "dipole", "charges"], (3, 3))
    names = ["energy", "forces", "dipole"]
    names += {"spins": ["magnetic_forces"], "direct": ["charges", "born_effective_charges"]}.get(kind, [])
    frames = labelled([dressed(teacher, molecule(seed)[:4], seed) for seed in range(6)], teacher, names, 0.01)
    frames[0].info["config_weight"] = 2.0
    options = {"train": frames, "targets": names, "descent": {"max_epochs": 1}, "quiet": True} | FITS[kind]
    options["model"] = {"cutoff": 3.5, "max_degree": [3, 3], "reference_energies": {"H": -1}} | options.get("model", {})

    before = DeviceTensor.operations
    run = train(**options, accelerator="standin", out=tmp_path)
    assert DeviceTensor.operations > before + 1000
    expected = train(**options, out=None)
    for name, value in expected.model.predict(frames[0], names).items():
        assert_same(torchace.load(tmp_path).predict(frames[0], names)[name], value, name, tolerance=0.02)

    moved = run.model.to(DEVICE)
    assert evaluate(moved, frames)["forces"]["rmse"] == pytest.approx(evaluate(tmp_path, frames)["forces"]["rmse"])
    if kind in ("direct", "soap"):
        found, wanted = (m.uncertainty(frames[0], "forces") for m in (moved, torchace.load(tmp_path)))
        assert_same(found["forces_uncertainty"], wanted["forces_uncertainty"], tolerance=1e-6)
        del options["model"]
        train(**options, initial=tmp_path, accelerator="standin", out=None)
