"""Several processes that fit one model: starting them, and the little that they exchange."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor, distributed

from ..config import TrainConfig

INTERFACE = "GLOO_SOCKET_IFNAME"

TORCHRUN = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
SRUN = ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID")
"""The variables by which each launcher tells a process its rank, the number of processes, and its rank on its node."""

SRUN_STEP = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS")
"""Only srun sets these. The variables of SRUN are set in an sbatch script too, which is one process."""

SPECIAL_STEPS = 0xFFFFFFF0
"""From here on, SLURM numbers the steps that are no srun: a batch script, or the shell of salloc."""


def _launched() -> tuple[int, int, int] | None:
    """Return the rank, the number of processes and the local rank, if a launcher has started several."""
    environment = dict(os.environ)
    names = TORCHRUN
    if not environment.keys() >= set(TORCHRUN):
        steps = [environment[name] for name in SRUN_STEP if name in environment]
        in_step = bool(steps) and steps[0].isdigit() and int(steps[0]) < SPECIAL_STEPS
        if not environment.keys() >= set(SRUN) or not (in_step or int(environment["SLURM_PROCID"])):
            return None
        names = SRUN
        environment["SLURM_NTASKS"] = environment.get("SLURM_STEP_NUM_TASKS", environment["SLURM_NTASKS"])
    rank, started, local_rank = (int(environment[name]) for name in names)
    return (rank, started, local_rank) if started > 1 else None


class World(NamedTuple):
    """This process among all that share a fit."""

    rank: int = 0
    size: int = 1  # the number of processes
    local_rank: int = 0  # among those of its node
    launched: bool = False  # whether torchrun or srun has started them

    @classmethod
    def of(cls, config: TrainConfig) -> "World":
        """Return this process's place among the `devices` and `num_nodes` of a config."""
        size = config.devices * config.num_nodes
        if size > 1 and (launched := _launched()):
            rank, started, local_rank = launched
            if started != size:
                raise ValueError(f"{started} processes were started, but devices × num_nodes is {size}")
            return cls(rank, size, local_rank, True)
        if config.num_nodes > 1:
            raise ValueError("several nodes need a launcher; start the command with srun or torchrun")
        return cls(0, size)

    @property
    def share(self) -> tuple[int, int]:
        """Which part of each batch is this process's, and of how many."""
        return self.rank, self.size

    def sum(self, values: Tensor) -> Tensor:
        """Replace a tensor by its sum over all processes, and return it."""
        if self.size > 1:
            distributed.all_reduce(values)
        return values

    def add_gradients(self, parameters: list[Tensor]) -> None:
        """Give each parameter the sum of its gradients, or zero if no process has one."""
        for parameter in parameters:
            parameter.grad = self.sum(torch.zeros_like(parameter) if parameter.grad is None else parameter.grad)

    def all_gather(self, own: Any) -> Iterator[Any]:
        """Yield each process's object in turn, so that only one is held at a time."""
        for rank in range(self.size):
            box = [own if rank == self.rank else None]
            if self.size > 1:
                distributed.broadcast_object_list(box, rank)
            yield box[0]


class Cluster(LightningEnvironment):
    """Tells Lightning that the processes are there. One process stays one, also inside a SLURM or MPI job."""

    creates_processes_externally = True

    def __init__(self, world: World, devices: int) -> None:
        super().__init__()
        self.world = world
        self.devices = devices

    def local_rank(self) -> int:
        """Return this process's rank on its node."""
        return self.world.local_rank

    def node_rank(self) -> int:
        """Return the index of this process's node."""
        return self.world.rank // self.devices

    def teardown(self) -> None:
        """Leave the environment's variables as they are."""
        pass


@contextmanager
def process_group(world: World, accelerator: str, job: Callable[[World], Any]) -> Iterator[None]:
    """Be connected to the other processes within the block.

    Args:
        world: This process's place among them.
        accelerator: Lightning's name of the devices, which decides how they exchange tensors.
        job: What each of the others runs, if they are started here for want of a launcher.
    """
    if world.size == 1 or distributed.is_initialized():
        yield
        return
    with ExitStack() as stack:
        address = "env://"
        if not world.launched:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            address = (folder / "store").as_uri()
            if sys.platform == "linux" and INTERFACE not in os.environ:  # They need not listen beyond this machine.
                os.environ[INTERFACE] = "lo"
                stack.callback(os.environ.pop, INTERFACE)
            threads = torch.get_num_threads()
            stack.callback(torch.set_num_threads, threads)
            torch.set_num_threads(max(1, threads // world.size))
            for rank in range(1, world.size):
                stack.enter_context(_worker(job, world._replace(rank=rank, local_rank=rank), accelerator, address))
        _connect(world, accelerator, address)
        stack.callback(distributed.destroy_process_group)
        try:
            yield
        except RuntimeError as error:
            if "gloo" in str(error).lower():
                raise OSError("another process of this run has ended; start it again with --resume") from error
            raise


def _connect(world: World, accelerator: str, address: str) -> None:
    backend = "nccl" if accelerator in ("gpu", "cuda") else "gloo"
    distributed.init_process_group(backend, address, rank=world.rank, world_size=world.size)


@contextmanager
def _worker(*arguments: Any) -> Iterator[None]:
    environment = os.environ | {
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True) as process:
        assert process.stdin
        try:
            pickle.dump(arguments, process.stdin)
            process.stdin.flush()
            yield
        finally:
            process.kill()


def serve() -> None:
    """Run as a further process: take a job from the parent, and leave it to the parent to report any error."""
    job, world, accelerator, address = pickle.load(sys.stdin.buffer)
    _connect(world, accelerator, address)
    try:
        job(world)
        sys.stdin.buffer.read()
    except (ValueError, OSError, MemoryError, RuntimeError):
        os._exit(1)
