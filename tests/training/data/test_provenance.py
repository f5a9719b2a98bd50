"""Training notices labels that are a model's own predictions, until the frames are labelled anew."""

import pytest
from helpers import molecule, small_model

from torchace.io.frames import read_frames
from torchace.io.provenance import MD_CHECKSUM, PREDICTED, checksum
from torchace_training import predict
from torchace_training.config import TargetConfig
from torchace_training.data.provenance import prediction_notes
from torchace_training.data.targets import resolve_targets


@pytest.fixture
def frames(tmp_path):
    structures = [molecule(seed) for seed in range(2)]
    for atoms in structures:
        atoms.info["energy"] = -1.0
    predict(small_model(("energy", "forces"), (2,)), structures, tmp_path / "out.xyz")
    return read_frames(tmp_path / "out.xyz")


def notes_on(frames, name, **options):
    return " ".join(prediction_notes(frames, resolve_targets([name], {name: TargetConfig(**options)}, frames)))


def test_the_output_of_predict(frames):
    assert "2 of the 2 frames" in notes_on(frames, "energy", key="energy")
    assert "torchace predict" in notes_on(frames, "forces")
    assert not notes_on(frames, "energy", key="reference_energy")
    frames[0].atoms.calc.results["forces"] *= 1.01
    assert "1 of the 2 frames" in notes_on(frames, "forces")


def test_the_frames_of_md(frames):
    for frame in frames:
        del frame.atoms.info[PREDICTED]
        frame.atoms.info[MD_CHECKSUM] = checksum(frame.atoms.get_forces())
    assert "torchace md" in notes_on(frames, "forces")
    for frame in frames:
        frame.atoms.calc.results["forces"] *= 1.01
    assert not notes_on(frames, "forces")
