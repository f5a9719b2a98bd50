"""Several processes that fit one model."""

import pytest

from torchace_training import TrainConfig
from torchace_training.solvers.processes import SRUN, SRUN_STEP, TORCHRUN, World


@pytest.mark.parametrize(
    ("variables", "launched"),
    [
        ({}, False),
        ({"SLURM_STEP_ID": "4294967290"}, False),
        ({"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}, True),
        ({"RANK": "0", "WORLD_SIZE": "2", "LOCAL_RANK": "0"}, True),
    ],
    ids=["sbatch", "salloc", "srun of one task", "srun", "torchrun in sbatch"],
)
def test_only_a_launcher_starts_processes(variables, launched, monkeypatch):
    for name in (*TORCHRUN, *SRUN, *SRUN_STEP):
        monkeypatch.delenv(name, raising=False)
    for name, value in ({"SLURM_PROCID": "0", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"} | variables).items():
        monkeypatch.setenv(name, value)
    assert World.of(TrainConfig(devices=2)) == World(0, 2, 0, launched)
