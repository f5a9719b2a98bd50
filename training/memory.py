"""Refusing a fit that cannot fit into this machine, before any time is spent on it."""

import os
from contextlib import suppress
from pathlib import Path

from torchace.model.build import basis_sizes
from torchace.model.outputs import expanded_properties
from torchace.neighbours import neighbours

from .choices import label_rows
from .config import TrainConfig
from .data.dataset import BATCH_ATOMS, Dataset

LAYER_BYTES = 400
"""For one atom, layer, channel and harmonic, in training."""


def free_memory() -> float:
    """In bytes, within the limit of a container or a batch job if there is one."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]))
    with suppress(OSError, IndexError):
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
        for folder in (group, *group.parents):
            with suppress(ValueError, OSError):
                limits.append(int((folder / "memory.max").read_text()))
    return min(limits)


def require_memory(config: TrainConfig, data: Dataset) -> None:
    model, largest = config.model, data[int(data.sizes().argmax())].frame
    with largest.blamed():
        neighbours(largest.atoms, model.cutoff or 0.0)  # It refuses too many.
    sources = expanded_properties([target.property for target in data.targets], model)
    bases = [
        (round(size * share), irrep.dim, label_rows(target, data))
        for target in sources
        for share in [1 - len(data.unlabelled_elements(target.name)) / len(data.elements())]
        for irrep, size in basis_sizes(model, target)
    ]
    weights, needs = max(size for size, *_ in bases), {}

    if config.solver == "direct" or model.channels or model.embedding != "linear":
        matrices = [8 * size * min(size, rows) for size, _, rows in bases]
        remedy = "lower model.max_degree or basis.size, or use --solver adam"
        needs[f"the direct solver, with {weights:,} weights", remedy] = sum(matrices) + 3 * max(matrices)
    atoms = max(len(largest.atoms), BATCH_ATOMS)
    remedy = "lower model.max_degree or basis.size"
    needs[f"the basis of {atoms:,} atoms", remedy] = 4 * 8 * atoms * max(size * width for size, width, _ in bases)
    if model.channels and model.layers and model.l_max:
        atoms, width = config.descent.batch_size * len(largest.atoms), model.channels * (model.l_max + 1) ** 2
        remedy = "lower model.channels, model.l_max or descent.batch_size"
        needs[f"the layers of {atoms:,} atoms", remedy] = LAYER_BYTES * atoms * model.layers * width

    if (needed := config.devices * sum(needs.values())) > (free := free_memory()):
        part, remedy = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"the fit needs about {needed / 1e9:,.0f} GB, most for {part}, and {free / 1e9:.0f} GB are free; {remedy}"
        )
