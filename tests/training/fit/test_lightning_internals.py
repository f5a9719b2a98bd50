"""Each interface of Lightning that we use beyond its documentation. A failure names the one that has changed."""

import inspect

import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from torch.utils.data import DataLoader

from torchace_training.fit.lightning_internals import REFUSALS, as_first_process, training_loader

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:::lightning_fabric")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def test_fit_loop_data_source_has_the_loader_when_a_fit_starts():
    class Probe(LightningModule):
        def on_fit_start(self):
            self.found = training_loader(self.trainer)

        def training_step(self, batch):
            return None

        def configure_optimizers(self):
            return None

    probe, loader = Probe(), DataLoader(torch.zeros(2))
    Trainer(max_epochs=0, accelerator="cpu", **QUIET).fit(probe, loader)
    assert probe.found is loader


def test_rank_zero_only_rank_decides_who_logs(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    write = rank_zero_only(lambda: "written")
    with as_first_process():
        assert write() == "written"
    assert write() is None


def test_ddp_strategy_configure_ddp_is_what_wraps_the_model():
    assert "self.configure_ddp()" in inspect.getsource(DDPStrategy.setup)
    assert "_setup_model(" in inspect.getsource(DDPStrategy.configure_ddp)


def test_misconfiguration_exception_refuses_devices_that_the_machine_lacks():
    with pytest.raises(REFUSALS):
        Trainer(accelerator="cuda", devices=1000, **QUIET)
