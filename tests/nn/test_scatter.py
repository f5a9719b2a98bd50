"""The twin with torch-scatter itself. `scripts/test --scatter` builds it and runs this file."""

import os

import pytest
import torch
from helpers import assert_same, crystal, dressed, model_of, molecule

pytestmark = pytest.mark.skipif(not os.environ.get("TORCHACE_TEST_SCATTER"), reason="run by scripts/test --scatter")


@pytest.mark.parametrize("kind", ["sqrt, core", "noncollinear"])
def test_results_and_a_force_loss_equal_those_of_index_add(kind, monkeypatch):
    import torch_scatter

    from torchace.kernels import pool

    def results():
        model = model_of(kind, "torch")
        found = model(model.graph([dressed(model, atoms) for atoms in (molecule(), crystal(), molecule()[:1])]))
        return found | {"loss": torch.autograd.grad(found["forces"].square().sum(), next(model.parameters()))[0]}

    assert pool._segment_csr() is torch_scatter.segment_csr
    actual = results()
    monkeypatch.setattr(pool, "_segment_csr", lambda: None)
    for name, value in results().items():
        assert_same(actual[name], value, name)
