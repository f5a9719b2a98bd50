"""A fit is a plan of stages, and a stage sees a model's weights only through its last layers."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import ROOT
from helpers import assert_same, labelled, model_of, molecule, small_model

from torchace import ACE, ModelConfig
from torchace.model.last_layer import LastLayer, last_layers
from torchace_training import DescentConfig, TrainConfig, train
from torchace_training.fit import plan as plans
from torchace_training.fit.stage import Findings
from torchace_training.solvers.problems import equations

BASIS = {"max_degree": (3,)}
LAYERS = {"channels": 2, "layers": 1, "l_max": 1, "layer_order": 1}
AFTER_LAYERS = "Calibrate WarnOfUnchecked"


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (BASIS, {"solver": "direct"}, "Solve"),
        (BASIS | {"electrostatics": "fixed"}, {"solver": "direct"}, "FitCharges Solve"),
        (BASIS, {"solver": "adam"}, "FitOffsets DescendBasis Calibrate"),
        (BASIS | {"reference_energies": {"H": 1}}, {"solver": "lbfgs"}, "FitOffsets SolvePairs DescendBasis Calibrate"),
        (BASIS | {"embedding": "sqrt"}, {"solver": "lbfgs"}, "SeedDensities Solve DescendBasis Calibrate"),
        (BASIS | {"embedding": "sqrt"}, {"solver": "lbfgs", "initial": "old.pt"}, "FitOffsets DescendBasis Calibrate"),
        (LAYERS, {"solver": "soap"}, f"FitOffsets DescendLayers SolveLastLayer {AFTER_LAYERS}"),
        (LAYERS, {"solver": "direct", "initial": "old.pt"}, "Solve"),
        (
            BASIS | LAYERS,
            {"solver": "soap"},
            f"FitOffsets SolveWithoutLayers DescendLayers SolveLastLayer {AFTER_LAYERS}",
        ),
        (
            BASIS | LAYERS,
            {"solver": "soap", "descent": DescentConfig(blend=True)},
            f"FitOffsets DescendLayers Blend {AFTER_LAYERS}",
        ),
    ],
)
def test_the_plan_follows_from_the_model_and_the_solver(model, options, expected):
    config = TrainConfig(targets=("energy", "forces"), **options)
    stages = plans.plan(config, ACE(ModelConfig(("H",), 3.0, **model), ["energy"]))
    assert [type(stage).__name__ for stage in stages] == expected.split()


class LeastSquares:
    """A solver of one's own."""

    def run(self, model, data, context):
        for problem in data.problems(model, model.heads):
            batches = data.train.loader(model.cutoff)
            found = [rows for batch in batches for rows in equations(model, [problem], data.configs, batch)]
            X, y = np.hstack([rows.X for rows in found]), np.hstack([rows.y for rows in found])
            problem.layer.assign(problem.layer.coefficients() + torch.from_numpy(np.linalg.lstsq(X.T, y)[0]))
        return Findings({"least squares": "solved without a prior"})


def test_a_solver_is_one_stage_and_one_line_of_the_plan(monkeypatch, capsys):
    monkeypatch.setitem(plans.BASIS_SOLVERS, "adam", LeastSquares())
    teacher, names = small_model(["energy", "polarizability"], (3, 3)), ["energy", "forces", "polarizability"]
    frames = labelled([molecule(seed) for seed in range(30)], teacher, names)
    model = train(
        train=frames, targets=names, model=replace(teacher.config, core="none"), solver="adam", out=None
    ).model
    assert "solved without a prior" in capsys.readouterr().out
    for name in names:
        assert_same(model.predict(molecule(99))[name], teacher.predict(molecule(99))[name], name, 1e-6)


def test_the_last_layers_hold_each_weight_of_a_head_once():
    for kind in ("tensors", "sqrt, core", "one layer, groups"):
        model = model_of(kind)
        found = [id(weight) for layer in last_layers(model) for weight in layer.weights]
        named = model.outputs.named_parameters()
        assert sorted(found) == sorted(id(weight) for name, weight in named if ".embedding." not in name), kind


def test_held_weights_are_no_coefficients_and_keep_their_values():
    energy = LastLayer(small_model(["energy"], (3, 3)), "energy")
    before, is_pair = energy.coefficients(), energy.columns().order <= 1
    with energy.holding(~is_pair):
        assert 0 < energy.size == is_pair.sum() < len(before)
        energy.assign(torch.zeros(energy.size, dtype=torch.float64))
    assert_same(energy.coefficients(), before * torch.from_numpy(~is_pair))


def test_training_does_not_reach_into_the_contractions():
    """That includes the ways around them: a head's list of parts, the mask `active`, and the classes of the parts."""
    forbidden = re.compile(
        r"\.(contraction|expansions|_expansions|_parts|active)\b|\.last_layer\(\)|\b(Expansion|FeatureMap)\b"
        r"|['\"](contraction|expansions)['\".]"
    )
    assert forbidden.search("first = head.contraction.expansions[0]")
    sources = {path: path.read_text(encoding="utf-8") for path in (ROOT / "training").rglob("*.py")}
    found = [f"{path.name}: {match[0]}" for path, text in sources.items() for match in forbidden.finditer(text)]
    assert sources and not found
