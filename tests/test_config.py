from dataclasses import replace

import pytest
from conftest import ROOT

from torchace_training import TargetConfig, TrainConfig, read_config
from torchace_training.parsing import command_line_options, configured


@pytest.mark.parametrize(
    "path", [*ROOT.glob("configs/**/*.yaml"), *ROOT.glob("examples/**/*.yaml")], ids=lambda p: p.stem
)
def test_every_config_parses(path):
    assert read_config(path).targets


def test_yaml_means_what_people_mean(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text(
        "train: data/a.xyz\nmodel: {elements: [N, No]}\ndescent: {learning_rate: 1e-3}\n", encoding="utf-16"
    )
    config = read_config(path)
    assert config.train == (str(tmp_path / "data" / "a.xyz"),)
    assert (config.model.elements, config.descent.learning_rate) == (("N", "No"), 1e-3)


def test_flags_change_only_what_they_name():
    base = configured(TrainConfig(), {"model": {"cutoff": 4, "l_weight": 2}, "properties": {"dipole": {"key": "mu"}}})
    line = "--targets dipole 1 --model.cutoff=5 --model.max_degree 8 6 --properties.dipole.unit D --overwrite a.yaml"
    files, options = command_line_options(line.split())
    assert files == ["a.yaml"]
    assert configured(base, options) == replace(
        base,
        targets=("dipole", "1"),
        overwrite=True,
        model=replace(base.model, cutoff=5.0, max_degree=(8.0, 6.0)),
        properties={"dipole": TargetConfig(key="mu", unit="D")},
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": {"cutof": 5}}, "unknown option 'model.cutof'; did you mean 'model.cutoff'"),
        ({"properties": {"dipole": {"wieght": 1}}}, "did you mean 'properties.dipole.weight'"),
        ({"model": {"l_weight": None}}, "'model.l_weight' has no value"),
        ({"solver": "sgd"}, "solver.*sgd"),
        ({"model": {"cutoff": "far"}}, "model.cutoff.*far"),
        ({"model": {"cutoff": -1}}, "cutoff is -1"),
        ({"descent": {"batch_size": 0}}, "batch_size is 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        configured(TrainConfig(), options)
