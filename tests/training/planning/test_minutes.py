"""`minutes` bounds every kind of fit. The clock and the timings are staged, so nothing depends on the machine."""

import numpy as np
import pytest
from ase.build import bulk
from numba import njit

from torchace.io.console import SILENT
from torchace.io.frames import read_frames
from torchace.options.values import configured
from torchace_training import TrainConfig, train
from torchace_training.fit import budget
from torchace_training.fit.budget import Budget
from torchace_training.planning import basis_costs, charge_costs, layer_costs
from torchace_training.planning.decision import decide
from torchace_training.planning.open_options import with_choices

SIX = ("Cu", "Ag", "Au", "Ni", "Pd", "Pt")
STEP = 0.05


def alloys(elements, count=12, forces=False):
    random, frames = np.random.default_rng(0), [bulk("Cu", cubic=True, a=3.9) * 2 for _ in range(count)]
    for seed, atoms in enumerate(frames):
        atoms.symbols = list(random.permutation(np.resize(elements, len(atoms))))
        atoms.rattle(0.05, seed=seed)
        atoms.info["energy"] = random.normal()
        if forces:
            atoms.arrays["forces"] = random.normal(size=(len(atoms), 3))
    return frames


@pytest.fixture
def staged(monkeypatch):
    """No time passes while planning. A step of layers takes STEP, and a basis of 100 weights 2 ms for an atom."""
    monkeypatch.setattr(Budget, "left", lambda self: self.seconds)
    monkeypatch.setattr(layer_costs, "step_time", lambda *_: STEP)
    monkeypatch.setattr(basis_costs, "basis_cost", lambda *_: basis_costs.BasisCost(100, 0.1, 2e-3))
    monkeypatch.setattr(charge_costs, "charge_cost", lambda *_: charge_costs.ChargeCost(2, 100, 1e-4, 2e-4))


def decided(frames, minutes, **options):
    config = configured(TrainConfig(), {"minutes": minutes, **options})
    found = decide(config, {"train": read_frames(frames)}, None, SILENT, Budget(60 * minutes))
    return with_choices(config, found["choices"])


@pytest.mark.filterwarnings("error")
def test_many_elements_with_few_labels_get_what_the_time_allows(staged):
    ample, short, shortest = (decided(alloys(SIX), minutes) for minutes in (10, 0.4, 0.05))
    assert ample == TrainConfig()
    assert short.model.channels and 12 < short.descent.max_epochs * 3 * STEP + 12 < 24
    assert shortest.model.preset == "linear" and shortest.basis.size < 400


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"solver": "direct"}, {"model": {"embedding": "sqrt"}}, {"solver": "adam"}])
def test_an_open_size_of_the_basis_follows_the_time(options, staged):
    frames = alloys(SIX[:2])
    assert decided(frames, 60, **options).basis.size is None
    assert 80 < decided(frames, 0.05, **options).basis.size < 500


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"basis": {"size": 50}}])
def test_the_charges_get_a_share_of_the_time(options, staged):
    frames, options = alloys(("Na", "Cl"), forces=True), options | {"model": {"electrostatics": "learned"}}
    efforts = [decided(frames, minutes, **options).descent.charge_effort for minutes in (60, 2, 0.2)]
    assert efforts[0] == 1 > efforts[1] > efforts[2]


@pytest.mark.filterwarnings("error")
def test_named_layers_get_fewer_epochs_and_a_cheaper_last_solve(staged):
    frames, layers = alloys(SIX, forces=True), {"model": {"preset": "small"}}
    assert decided(frames, 10, **layers) == configured(TrainConfig(), layers)
    short = decided(frames, 0.15, **layers)
    assert short.descent.max_epochs * 3 * STEP < 9 and short.direct.rows_per_weight < 50


@pytest.mark.parametrize(
    "options", [{"model": {"preset": "small"}, "descent": {"max_epochs": 100}}, {"basis": {"size": 9000}}]
)
def test_what_is_stated_stays_and_is_warned_of_before_the_fit(options, staged):
    with pytest.warns(UserWarning, match=r"needs about .* but minutes is 0\.01"):
        assert decided(alloys(SIX[:2]), 0.01, **options) == configured(TrainConfig(), options)


def test_a_descent_stops_when_the_time_is_up_and_can_be_resumed(monkeypatch, tmp_path):
    options = {"train": alloys(SIX[:1], 3), "model": {"max_degree": [3]}, "solver": "adam", "quiet": True}
    options["descent"] = {"max_epochs": 3}
    monkeypatch.setattr(Budget, "expect", lambda *_: None)
    monkeypatch.setattr("torchace_training.run._report", lambda *_: {})
    monkeypatch.setattr(Budget, "left", lambda _: 0.0)
    train(**options, minutes=1, out=tmp_path)
    assert len((tmp_path / "log" / "metrics.csv").read_text().splitlines()) == 3  # The names, the start and an epoch.
    monkeypatch.setattr(Budget, "left", lambda _: 1e6)
    resumed = train(**options, minutes=2, out=tmp_path, resume=True).model
    assert len((tmp_path / "log" / "metrics.csv").read_text().splitlines()) == 5
    unbroken = train(**options, out=None).model
    assert all((a == b).all() for a, b in zip(resumed.parameters(), unbroken.parameters(), strict=True))


def test_compiling_does_not_count():
    before = budget.compiling_seconds()
    assert njit(lambda x: x + 1)(1) == 2
    assert budget.compiling_seconds() > before
