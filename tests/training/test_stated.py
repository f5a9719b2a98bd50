"""An option that is stated is obeyed, by every route and even at its default value."""

import copy
import pickle
from dataclasses import replace

import ase.io
import pytest
from helpers import labelled, molecule, small_model

import torchace
from torchace import ModelConfig
from torchace.io.frames import read_frames
from torchace.options.stated import stated
from torchace.options.values import configured, with_defaults_unset
from torchace_training import TrainConfig, read_config, train
from torchace_training.cli import main
from torchace_training.cli.flags import command_line_options
from torchace_training.cli.train import COMMAND as TRAIN
from torchace_training.config import DescentConfig, DirectConfig, TargetConfig
from torchace_training.planning.initial import initial_model
from torchace_training.planning.open_options import with_choices
from torchace_training.planning.task import define_task
from torchace_training.preparation import STATED_KEY

DEFAULTS = {
    "direct": {"bound_crystals": False},
    "descent": {"max_epochs": 100},
    "model": {"l_weight": 1.0},
    "properties": {"energy": {"weight": 1.0}},
}
CHOICES = {
    "direct": {"bound_crystals": True},
    "descent": {"max_epochs": 7, "patience": 3},
    "model": {"l_weight": 2.0},
    "properties": {"energy": {"weight": 0.2}},
}
GROUPS = {
    "direct": DirectConfig(bound_crystals=False),
    "descent": DescentConfig(100),
    "model": replace(ModelConfig(), l_weight=1.0),
    "properties": {"energy": TargetConfig(weight=1.0)},
}


def from_a_file(folder):
    (folder / "a.yaml").write_text(str(DEFAULTS))
    return read_config(folder / "a.yaml")


FLAGS = "--direct.bound_crystals false --descent.max-epochs 100 --model.l_weight 1 --properties.energy.weight 1"
ROUTES = {
    "dicts": lambda _: configured(TrainConfig(), DEFAULTS),
    "flags": lambda _: configured(TrainConfig(), command_line_options(TRAIN, FLAGS.split())[1]),
    "file": from_a_file,
    "dataclass": lambda _: TrainConfig(**GROUPS),
    "dataclasses as keywords": lambda _: configured(TrainConfig(), GROUPS),
    "replace": lambda _: replace(TrainConfig(), **GROUPS),
    "copies": lambda _: pickle.loads(pickle.dumps(copy.deepcopy(TrainConfig(**GROUPS)))),
}


@pytest.mark.parametrize("route", ROUTES)
def test_choices_fill_in_only_what_was_not_stated(route, tmp_path):
    config = configured(ROUTES[route](tmp_path), {"seed": 1})
    chosen = with_choices(config, CHOICES)
    assert chosen == replace(config, descent=DescentConfig(patience=3))
    assert with_choices(with_defaults_unset(config), CHOICES) == configured(TrainConfig(seed=1), CHOICES)


def test_the_record_is_no_part_of_a_config():
    given = DescentConfig(batch_size=8)
    assert given == DescentConfig() and hash(given) == hash(DescentConfig()) and vars(given) == vars(DescentConfig())
    assert stated(replace(given, blend=False)) == {"batch_size", "blend"}
    assert stated(ModelConfig(cutoff=None)) == set()


def test_a_dataclass_takes_the_place_of_a_group_and_a_dict_changes_it():
    config = TrainConfig(out=None, descent=DescentConfig(patience=3))
    assert configured(config, {"descent": DescentConfig(5)}) == replace(config, descent=DescentConfig(5))
    assert configured(config, {"descent": {"max_epochs": 5}}) == replace(config, descent=DescentConfig(5, 3))


@pytest.fixture(scope="module")
def large_frames():
    frames = labelled([molecule(seed, charge=0) for seed in range(3)], small_model(["energy"], (3,)), ["energy"])
    for index, atoms in enumerate(frames):
        energy = atoms.get_potential_energy()
        atoms.cell = [9, 9, 9]
        frames[index] = atoms * (2, 2, 3)
        frames[index].info["energy"] = 12 * energy
    return frames


def test_layers_keep_a_stated_batch_size(large_frames):
    def batch_size(**descent):
        config = configured(TrainConfig(), {"model": {"preset": "small"}, "descent": descent})
        return define_task(config, read_frames(large_frames), None)[0].descent.batch_size

    assert batch_size() < batch_size(batch_size=8) == 8


def test_a_run_that_took_a_default_for_unset_is_resumed_so(large_frames, tmp_path, monkeypatch):
    monkeypatch.setattr("torchace_training.run._report", lambda *_: {})
    model = {"channels": 4, "layers": 1, "l_max": 1}
    options = {"train": large_frames, "model": model, "out": tmp_path, "quiet": True}
    first = train(**options, descent={"max_epochs": 1})
    (tmp_path / "checkpoints" / "last.ckpt").unlink()
    with pytest.raises(ValueError, match="other options"):
        train(**options, descent={"max_epochs": 1, "batch_size": 8}, resume=True)
    del first.model.metadata[STATED_KEY]
    torchace.save(first.model, tmp_path / "model.pt")
    again = train(**options, descent={"max_epochs": 1, "batch_size": 8}, resume=True)
    assert again.config.descent.batch_size == first.config.descent.batch_size < 8


def test_fine_tuning_refuses_a_default_that_the_model_does_not_have(tmp_path):
    torchace.save(torchace.ACE(ModelConfig(("H",), 3.0, max_degree=(3,), l_weight=2.0), ["energy"]), tmp_path / "a.pt")
    with pytest.raises(ValueError, match=r"its model\.l_weight is 2"):
        initial_model(TrainConfig(initial=str(tmp_path / "a.pt"), model=ModelConfig(l_weight=1.0)))
    assert initial_model(TrainConfig(initial=str(tmp_path / "a.pt"), model=ModelConfig(cutoff=3.0))).cutoff == 3.0


def test_the_search_leaves_a_stated_default_in_the_runs_config(tmp_path):
    frames = labelled([molecule(seed, charge=0) for seed in range(4)], small_model(["energy"], (3,)), ["energy"])
    ase.io.write(tmp_path / "a.xyz", frames)
    run = train(train=tmp_path / "a.xyz", direct={"bound_crystals": False}, minutes=1e-3, out=None, quiet=True)
    assert run.config.model.preset == "linear" and not run.config.direct.bound_crystals


@pytest.mark.parametrize(
    ("flag", "shown"),
    [("properties", ".frame_error"), ("model.inputs", ".max_power"), ("descent", "patience"), ("seed", "Seeds")],
)
def test_each_option_has_a_help_flag(flag, shown, capsys):
    assert main(["train", f"--{flag}.help"]) == 0
    printed = capsys.readouterr().out
    assert shown in printed and "--accelerator" not in printed
