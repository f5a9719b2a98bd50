"""PACE's potentials: the kernel, dynamics, threads and the TorchScript export."""

import sysconfig
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet

from torchace import ACE, ACECalculator, ModelConfig, convert, export

from .timing import Comparison, Work, interleaved, threads

COPPER = Path(sysconfig.get_path("purelib"), "lammps/share/lammps/potentials/Cu-PBE-core-rep.ace")
"""The copper potential that comes with LAMMPS's Python package."""

KELVIN = 600
"""The temperature of the initial velocities."""

STEPS = 50
"""Of our dynamics in one round: enough for the neighbour list to be made anew."""


def crystal(elements: tuple[str, ...] = ("Cu",), cells: int = 6, a: float = 3.63) -> Atoms:
    atoms = bulk("Cu", a=a, cubic=True) * cells
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    atoms.rattle(0.05, seed=0)
    return atoms


def pace(path: Path) -> Any:
    """With the faster of its evaluators."""
    from pyace import PyACECalculator

    return PyACECalculator(str(path), recursive_evaluator=True, recursive=True)


def pace_kernel(atoms: Atoms, forces: np.ndarray) -> Work:
    calculator = pace(COPPER)
    np.testing.assert_allclose(forces, calculator.get_forces(atoms), atol=1e-5)
    return lambda: calculator.ace.compute(calculator.ae)


def dynamics(atoms: Atoms, calculator: Any, steps: int, thread_count: int = 1) -> Work:
    atoms = atoms.copy()
    widths = np.sqrt(units.kB * KELVIN / atoms.get_masses())[:, None]
    atoms.set_velocities(widths * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    atoms.calc = calculator
    integrator = VelocityVerlet(atoms, 2 * units.fs)

    def work() -> None:
        with threads(thread_count):
            integrator.run(steps)

    return work


def kernel(options: Namespace) -> Iterator[Comparison]:
    model, atoms = convert(COPPER), crystal()
    graph = model.graph(atoms)
    names = ["energy", "forces"]
    theirs = pace_kernel(atoms, model.predict(graph, names)["forces"])
    times = interleaved(lambda: model.predict(graph, names), theirs, 3 * options.rounds)
    yield Comparison("Cu, 864 atoms, energy and forces, list given", "PACE's recursive kernel", times, len(atoms))


def steps(options: Namespace) -> Iterator[Comparison]:
    model, atoms = convert(COPPER), crystal()
    ours = dynamics(atoms, ACECalculator(model), STEPS)
    times = interleaved(ours, dynamics(atoms, pace(COPPER), 2), options.rounds) / [STEPS, 2]
    yield Comparison("the same as ASE dynamics", "`PyACECalculator`, recursive", times, len(atoms))
    for work, other in (
        ("the same on two threads", dynamics(atoms, ACECalculator(model), STEPS // 5, thread_count=2)),
        ("the same in float32", dynamics(atoms, ACECalculator(model, dtype="float32"), STEPS // 5)),
    ):
        times = interleaved(other, dynamics(atoms, ACECalculator(model), STEPS // 5), 5 * options.rounds)
        yield Comparison(work, "ourselves, one thread, float64", times / (STEPS // 5), len(atoms))


def precision(_: Namespace) -> Iterator[str]:
    model, atoms = convert(COPPER), crystal()
    double = ACECalculator(model, dtype="float64")
    single = ACECalculator(model, dtype="float32")
    energy = abs(single.get_property("energy", atoms) - double.get_property("energy", atoms))
    forces = np.abs(single.get_property("forces", atoms) - double.get_property("forces", atoms)).max()
    yield f"\nIn float32 the errors are {energy / len(atoms):.0e} eV/atom, and up to {forces:.0e} eV/Å."


def alloy(options: Namespace) -> Iterator[Comparison]:
    """Random weights would blow dynamics up, so the atoms are rattled instead."""
    config = ModelConfig(("Al", "Ni", "Cu"), 5.5, r0=4.0, max_degree=(10, 9, 8, 7))
    model = ACE(config, ["energy"])
    atoms = crystal(config.elements or (), cells=5)
    torch.nn.init.normal_(next(model.parameters()), std=1e-3, generator=torch.Generator().manual_seed(0))

    def rattling(calculator: Any) -> Work:
        def work() -> None:
            atoms.positions += np.random.default_rng().normal(0, 0.02, (len(atoms), 3))
            calculator.get_forces(atoms)

        return work

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "alloy.yace")
        export(model, path, "yace")
        times = interleaved(rattling(ACECalculator(convert(path))), rattling(pace(path)), options.rounds, warm_up=2)
    yield Comparison("a PACE file of three elements, 500 atoms", "`PyACECalculator`, recursive", times, len(atoms))


def torchscript(options: Namespace) -> Iterator[Comparison]:
    model, atoms = convert(COPPER), crystal()
    with tempfile.TemporaryDirectory() as folder:
        export(model, Path(folder, "copper.ts"))
        script = torch.jit.load(Path(folder, "copper.ts"))
    graph = model.graph(atoms)._asdict()
    inputs = {name: graph[name] for name in ("numbers", "positions", "cell", "pbc", "edge_index", "shifts")}
    times = interleaved(lambda: script(inputs), pace_kernel(atoms, script(inputs)["forces"].numpy()), options.rounds)
    yield Comparison("TorchScript export of the Cu potential", "PACE's recursive kernel", times, len(atoms))
