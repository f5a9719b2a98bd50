"""The direct solver beside pyace's, and a step of Adam beside plain torch."""

from argparse import Namespace
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import ase.io
import numpy as np
import torch
from ase import Atoms

from torchace import ACE, ModelConfig
from torchace.model.build import basis_sizes
from torchace.nn import set_backend
from torchace.properties import BUILT_IN
from torchace_training import train

from .timing import Comparison, Work, interleaved

SILICON = ModelConfig(("Si",), 5.5, r0=4.0, max_degree=(18, 16, 13, 11))


def _pace_basis(functions: int) -> Any:
    from pyace import create_multispecies_basis_config

    shape = {"nradmax_by_orders": [18, 7, 4, 3], "lmax_by_orders": [0, 6, 4, 2]}
    bonds = {"radbase": "SBessel", "radparameters": [5.25], "rcut": SILICON.cutoff, "dcut": 0.01}
    embedding = {"npot": "FinnisSinclairShiftedScaled", "fs_parameters": [1, 1], "ndensity": 1}
    return create_multispecies_basis_config(
        {
            "elements": ["Si"],
            "deltaSplineBins": 0.001,
            "embeddings": {"ALL": embedding},
            "bonds": {"ALL": bonds},
            "functions": {"number_of_functions_per_element": functions, "ALL": shape},
        }
    )


def linear_fit(options: Namespace) -> Iterator[Comparison]:
    """Ours also chooses its prior, which takes several solves, and measures its errors."""
    import pandas
    from pyace.linearacefit import LinearACEDataset, LinearACEFit

    frames = ase.io.read(options.data / "zuo_si" / "train.xyz", ":")
    size = basis_sizes(SILICON, BUILT_IN["energy"])[0][1]
    basis = _pace_basis(size)
    assert basis.total_number_of_functions == size, f"pyace has {basis.total_number_of_functions} functions, not {size}"

    def theirs() -> None:
        labels = [(atoms, atoms.get_potential_energy(), atoms.get_forces()) for atoms in frames]
        data = LinearACEDataset(basis, pandas.DataFrame(labels, columns=["ase_atoms", "energy_corrected", "forces"]))
        data.construct_design_matrix(max_workers=1)
        LinearACEFit(train_dataset=data).fit()

    def ours(structures: list[Atoms] = frames) -> None:
        train(train=structures, targets=["energy", "forces"], model=SILICON, out=None, quiet=True)

    ours(frames[:2])
    times = interleaved(ours, theirs, max(1, options.rounds // 3), warm_up=0)
    yield Comparison(f"linear fit of `zuo_si`, {size:,} functions", "`pyace.linearacefit`", times)


def adam_step(options: Namespace) -> Iterator[Comparison]:
    frames = ase.io.read(options.data / "zuo_si" / "train.xyz", "100:104")
    model = ACE(replace(SILICON, core="none"), ["energy"])
    graph = model.graph(frames)
    forces = torch.from_numpy(np.concatenate([atoms.get_forces() for atoms in frames]))

    def stepping(model: ACE, backend: Any) -> Work:
        set_backend(model, backend)
        optimizer = torch.optim.Adam(model.parameters(), 1e-6)

        def step() -> None:
            optimizer.zero_grad()
            (model(graph, ["forces"])["forces"] - forces).square().mean().backward()
            optimizer.step()

        return step

    times = interleaved(stepping(model, "numba"), stepping(deepcopy(model), "torch"), options.rounds)
    yield Comparison(
        "one Adam step on the forces of four of its frames", "ourselves in plain torch", times, len(forces)
    )
