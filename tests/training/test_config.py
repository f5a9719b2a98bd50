import shlex
from dataclasses import replace
from hashlib import sha256

import pytest
from conftest import ROOT

from torchace.options.option import Option
from torchace.options.values import configured
from torchace_training import TargetConfig, TrainConfig, read_config
from torchace_training.cli.flags import command_line_options
from torchace_training.cli.help import command_help
from torchace_training.cli.train import COMMAND as TRAIN
from torchace_training.config_file import config_text
from torchace_training.output.folder import LATER_OPTIONS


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
    files, options = command_line_options(TRAIN, line.split())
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


def from_flags(line):
    files, options = command_line_options(TRAIN, shlex.split(line))
    assert files == (["a.yaml"] if "a.yaml" in line else [])
    return configured(TrainConfig(), options)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--train a b --train c a.yaml --test [d,e] --test=f", {"train": ["a", "b", "c"], "test": ["d", "e", "f"]}),
        ("--targets a,b c --targets d", {"targets": ["a", "b", "c", "d"]}),
        ("--elements H O --elements N No", {"elements": ["N", "No"]}),
        ("--overwrite a.yaml --quiet False --resume=yes", {"overwrite": True, "resume": True}),
        ("--num-nodes 2 --total-charge -1", {"num_nodes": 2, "total_charge": -1.0}),
        ("--out null --initial 1e3", {"out": None, "initial": "1e3"}),
        ("--model.latent-charges --model.core none", {"model": {"latent_charges": True, "core": "none"}}),
        ("--model.r0.H-O 1", {"model": {"r0": {"H-O": 1.0}}}),
        ("--config_type_weights.my-type 2", {"config_type_weights": {"my-type": 2.0}}),
        ("--model.property_degrees.energy 8 6", {"model": {"property_degrees": {"energy": [8, 6]}}}),
        ("--model '{cutoff: 3}' --model.l_max 2", {"model": {"cutoff": 3.0, "l_max": 2}}),
        ("--model.inputs.charges", {"model": {"inputs": {"charges": {}}}}),
        ("--model.inputs []", {"model": {"inputs": {}}}),
        (
            "--model.inputs a b --model.inputs.c.elements Fe --model.inputs.c.axial a.yaml",
            {"model": {"inputs": {"a": {}, "b": {}, "c": {"elements": ["Fe"], "axial": True}}}},
        ),
        (
            "--properties.my-key.per_atom --properties.my-key.key 1",
            {"properties": {"my-key": {"per_atom": True, "key": "1"}}},
        ),
        ("--properties.magnetic-forces '{weight: 2}'", {"properties": {"magnetic_forces": {"weight": 2.0}}}),
    ],
)
def test_each_spelling_of_a_flag(line, options):
    assert from_flags(line) == configured(TrainConfig(), options) != TrainConfig()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--seed 1.5", "seed is 1.5; expected a whole number"),
        ("--quiet=loud", "quiet is 'loud'; expected true or false"),
        ("--model.max_degree 8 x", "model.max_degree is 'x'; expected a number"),
        ("--model.r0 x", "model.r0 is 'x'; expected a number or entries like {name: value}"),
        ("--properties.dipole.weight x", "properties.dipole.weight is 'x'; expected a number"),
        ("--model 5", "model is 5; expected options, each with its name, or a YAML file of them"),
        ("--seed.x 1", "unknown option 'seed.x'; 'seed' has no parts"),
        ("--model.inputs", "--model.inputs needs a value"),
        ("--model 3 --model.cutoff 3", "--model is given both as a whole and in parts"),
        ("--model.cutoff 3 --model {}", "--model must come before the options for its parts"),
    ],
)
def test_a_bad_flag_is_told_what_is_expected(line, message):
    with pytest.raises(ValueError) as error:
        from_flags(line)
    assert str(error.value) == message


def test_a_group_may_come_from_a_file(tmp_path):
    (tmp_path / "model.yml").write_text("cutoff: 3")
    assert configured(TrainConfig(), {"model": tmp_path / "model.yml"}).model.cutoff == 3.0


def test_the_text_of_a_config_is_the_one_that_checkpoints_were_identified_by():
    line = "--targets q --properties.q.weight 2 --model.max_degree 8 6 --model.inputs.s.scale 2 --model.r0.H-O 1"
    text = config_text(from_flags(line), LATER_OPTIONS)
    assert sha256(text.encode()).hexdigest() == "6f355edd0470ccb67f053769d230b21b435f6096c8589d8938d02466346aaf09", text


def test_the_help_starts_with_a_screen_of_common_options_and_describes_all(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = command_help(TRAIN)
    first_screen = "\n".join(text.splitlines()[:24])
    assert all(flag in first_screen for flag in ("--train", "--out", "--model.cutoff", "All options follow"))
    assert max(map(len, text.splitlines())) <= 80

    def check(group):
        for option in group.members().values():
            if option.is_group:
                check(option)
                continue
            assert option.help and option.help in " ".join(text.split()), option.name
            if option.is_by_name:
                check(option.part("NAME"))

    check(Option.of(TrainConfig))


def test_a_symbol_may_be_quoted():
    _, options = command_line_options(TRAIN, ["--model.elements", "N", "'No'"])
    assert configured(TrainConfig(), options).model.elements == ("N", "No")


def test_the_file_of_a_term_is_relative_to_the_config_that_names_it(tmp_path):
    (tmp_path / "a.yaml").write_text("terms: [code/springs.py:Springs, package.module:Name]")
    config = read_config(tmp_path / "a.yaml")
    assert config.terms == (f"{tmp_path}/code/springs.py:Springs", "package.module:Name")
    text = config_text(replace(config, out=str(tmp_path / "run")))
    assert "../code/springs.py:Springs" in text and "'package.module:Name'" in text


def test_a_no_break_space_is_named(tmp_path):
    (tmp_path / "a.yaml").write_text("seed: 1\ntrain:\xa0a.xyz\ntest: b.xyz", encoding="utf-8")
    with pytest.raises(ValueError, match="line 2 has a no-break space"):
        read_config(tmp_path / "a.yaml")
