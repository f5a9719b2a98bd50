"""Reading and writing PACE's files, against PACE."""

import re

import pytest
from ase import Atoms
from helpers import CORE, alloy, assert_same, crystal, model_of, randomised, small_model
from potential_files import assert_agree, yace_text

import torchace
from torchace import ACE, ModelConfig
from torchace_training.cli import main


def assert_agree_into_the_core(model, calculator):
    for a, rattle in ((4.0, 0.15), (3.2, 0.35)):
        assert_agree(model, calculator, alloy(model.elements, a, rattle))
    for distance in (0.45, 0.7, 1.0, 1.3, 1.6):
        atoms = alloy(model.elements)
        atoms.set_distance(0, 1, distance, mic=True)
        assert_agree(model, calculator, atoms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Ta_pot.yace", "Al-Ni_opt_all.yace", "Al.pbe-in.rank3-core-rep.ace", "Cu-PBE-core-rep.ace"]
)
def test_published_potentials_are_read_and_written_back(name, pace, shared, lammps_potentials, tmp_path):
    path = (lammps_potentials if name.startswith("Cu") else shared / "potentials" / "pace") / name
    assert main(["convert", str(path), "--out", str(tmp_path / "model.pt")]) == 0
    model = torchace.load(tmp_path / "model.pt")
    assert_agree_into_the_core(model, pace(str(path)))
    assert torchace.export(model, tmp_path / "again.yace", "yace") == 0
    assert_agree_into_the_core(model, pace(str(tmp_path / "again.yace"), recursive_evaluator=True))


@pytest.mark.parametrize("name", ["ChebPow", "ChebLinear", "ChebExpCos", "SBessel"])
@pytest.mark.parametrize("core", ["density", "distance", "zbl"])
@pytest.mark.parametrize("embedding", ["FinnisSinclair", "FinnisSinclairShiftedScaled"])
def test_every_radial_basis_core_and_embedding(name, core, embedding, pace, tmp_path):
    (path := tmp_path / "made.yace").write_text(yace_text(name, core, embedding))
    model = torchace.convert(path)
    assert_agree_into_the_core(model, pace(str(path)))
    torchace.export(model, path, "yace")
    assert_agree_into_the_core(model, pace(str(path)))


def test_the_density_switch_acts_without_any_repulsion(pace, tmp_path):
    text = re.sub(r"prehc: \d+", "prehc: 0", yace_text()).replace("drho_core_cutoff: 8", "drho_core_cutoff: 20")
    (path := tmp_path / "made.yace").write_text(text)
    assert_agree(torchace.convert(path), pace(str(path)), alloy(["Al", "Ni"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"r0": 2.0, "max_degree": (12, 10, 10, 10, 8), "core": "zbl", "core_radii": CORE},
        {
            "radial": "bessel",
            "pair_cutoffs": {"H-H": 3.0},
            "max_degree": (6, 6, 6),
            "embedding": "sqrt",
            "densities": 3,
        },
        {"radial": "hyperspherical", "max_degree": (5, 6, 6)},
        {"max_degree": (5,)},
    ],
    ids=["chebyshev", "bessel", "hyperspherical", "pairs"],
)
@pytest.mark.parametrize("recursive", [False, True], ids=["product", "recursive"])
def test_pace_reproduces_our_models(options, recursive, pace, tmp_path):
    model = randomised(ACE(ModelConfig(("O", "H"), 3.5, **options), ["energy"]))
    assert 0 < torchace.export(model, tmp_path / "model.yace", "yace") <= 1e-10
    calculator = pace(str(tmp_path / "model.yace"), recursive_evaluator=recursive)
    assert_agree_into_the_core(model, calculator)
    assert_agree(model, calculator, crystal())
    assert_same(calculator.get_potential_energy(Atoms("H")), model.predict(Atoms("H"))["energy"])


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: small_model(["dipole"]), "predicts only dipole"),
        (lambda: model_of("noncollinear"), "depends on magmoms"),
        (lambda: model_of("hyperspherical, network"), "embedding is a network"),
        (
            lambda: ACE(ModelConfig(("H",), 9.0, r0=0.2, max_degree=(30,)), ["energy"]),
            "still off by .* tolerance is 1e-10",
        ),
    ],
)
def test_what_the_format_cannot_hold_is_refused(make, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        torchace.export(make(), tmp_path / "model.yace", "yace")
    assert not list(tmp_path.iterdir())
