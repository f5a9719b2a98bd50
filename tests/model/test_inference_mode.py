"""Models, their derivatives and whole programs work under `torch.inference_mode()`."""

import pytest
import torch
from helpers import assert_same, crystal, dressed, inputs_of, labelled, model_of, molecule, small_model

import torchace
from torchace.simulate import relax_moments
from torchace_training import evaluate, train


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("kind", ["sqrt, core", "noncollinear", "two layers, spins, charges"])
def test_responses_under_inference_mode(kind, backend):
    model = model_of(kind, backend)
    atoms, names = dressed(model, crystal()), [*model.properties, "born_effective_charges"]
    with torch.inference_mode():
        graph = model.graph(atoms)
        found = [model(graph, names), model(graph)]
    found.append(model(graph, names))  # The graph is still one of that mode.
    for name, value in model(model.graph(atoms), names).items():
        assert all(assert_same(results[name], value, name) is None for results in found if name in results)


@pytest.mark.slow
def test_a_whole_program_under_inference_mode(tmp_path):
    teacher, spins = small_model(["energy"], (3,)), model_of("noncollinear")
    frames, magnet = (
        labelled([molecule(k) for k in range(8)], teacher, ["energy", "forces"]),
        dressed(spins, molecule()),
    )
    options = {"train": frames, "model": {"max_degree": [3]}, "solver": "lbfgs", "descent": {"max_epochs": 1}}
    expected = train(**options, out=None, quiet=True).model.predict(frames[0], ["forces", "hessian"])
    with torch.inference_mode():
        train(**options, out=tmp_path, quiet=True)
        model = torchace.load(tmp_path)
        assert_same(model.predict(frames[0], "hessian")["hessian"], expected["hessian"])
        assert evaluate(model, frames)["forces"]["rmse"] < 0.5 * evaluate(model, frames)["forces"]["spread"]
        torchace.export(model, tmp_path / "model.ts")
        relaxed = relax_moments(magnet.copy(), spins, fixed_lengths=True)
    assert_same(torch.jit.load(tmp_path / "model.ts")(inputs_of(model, frames[0]))["forces"], expected["forces"])
    assert_same(relaxed, relax_moments(magnet, spins, fixed_lengths=True))
