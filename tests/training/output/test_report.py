"""What the report's parity plots show."""

import re

import numpy as np
import pytest
from ase import Atoms
from helpers import assert_same

from torchace import Property
from torchace.io.frames import read_frames
from torchace.nn import Readout
from torchace_training.objective.errors import Comparison
from torchace_training.output.parity import parity_plots

RANDOM = np.random.default_rng(0).normal(size=(12, 3, 3))
TRACES = np.trace(RANDOM, axis1=1, axis2=2)
TRACELESS = (RANDOM + RANDOM.mT) / 2 - TRACES[:, None, None] / 3 * np.eye(3)


def plots_of(tensors, indices, symbols="H12"):
    """Return the plots of a per-atom tensor that is predicted 1 % too large."""
    target, labels = Property("x", indices, per_atom=True, unit="ppm"), tensors.reshape(12, -1)
    frames = read_frames([Atoms(symbols, np.outer(range(12), [1, 0, 0]))])
    return parity_plots(Readout(target), {"test": Comparison(target, labels, 1.01 * labels, frames)})


def shown(plot, panel=0):
    return np.sort(plot.figure.axes[2 * panel].lines[0].get_xdata())


def test_each_part_is_shown_in_the_tensors_own_unit():
    isotropic, antisymmetric, traceless = plots_of(RANDOM, "ij")
    assert_same(shown(isotropic), np.sort(TRACES / 3))
    assert_same(shown(antisymmetric), np.sort((RANDOM - RANDOM.mT)[:, ~np.eye(3, dtype=bool)].ravel() / 2))
    assert_same(shown(traceless), np.sort(TRACELESS.ravel()))


def test_the_invariant_of_a_tensor_of_rank_three():
    levi_civita = np.cross(np.eye(3)[:, None], np.eye(3))
    (plot,) = plots_of(np.multiply.outer(TRACES, levi_civita), "ijk=-jik=-ikj")
    assert_same(shown(plot), np.sort(TRACES))


@pytest.mark.parametrize(("trace", "words"), [(0, "are zero"), (6, r"are (2|2\.00\d|1\.99\d) ppm")])
@pytest.mark.parametrize("decimals", [2, 8, 20])
def test_rounding_noise_is_not_plotted(trace, words, decimals):
    isotropic, traceless = plots_of((TRACELESS + trace / 3 * np.eye(3)).round(decimals), "ij=ji")
    assert isotropic.figure is None and re.search(words, isotropic.remarks[0])
    assert traceless.figure is not None


def test_a_small_trace_is_plotted():
    isotropic, _ = plots_of(TRACELESS + 1e-3 * TRACES[:, None, None] * np.eye(3), "ij=ji")
    assert_same(shown(isotropic), np.sort(1e-3 * TRACES))


def test_each_labelled_element_has_a_panel_of_its_own():
    labels = np.where(np.arange(12) < 10, TRACES, np.nan)
    (plot,) = plots_of(labels, "", "H6N4O2")
    assert [axis.get_title() for axis in plot.figure.axes[::2]] == ["x, 0e, H", "x, 0e, N"]
    assert_same(shown(plot, 1), np.sort(TRACES[6:10]))


def test_tensors_that_all_lack_a_component_are_shown_whole():
    labels = RANDOM.copy()
    labels[:, 2, 2] = np.nan
    (plot,) = plots_of(labels, "ij")
    assert_same(shown(plot), np.sort(labels[np.isfinite(labels)]))
