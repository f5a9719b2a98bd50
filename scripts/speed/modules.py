"""What channels cost in a contraction, and what the extrapolation check costs in dynamics."""

import warnings
from argparse import Namespace
from collections.abc import Iterator

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.verlet import VelocityVerlet

from torchace import ACE, ACECalculator, Graph
from torchace.nn import ChebyshevBasis, OneParticleBasis, SymmetricContraction
from torchace_training import train

from .tensors import ROOT
from .timing import Comparison, Work, interleaved

EXAMPLE = ROOT / "examples" / "formaldehyde"
STEPS = 20


def _copper(repeats: int, seed: int = 0) -> Atoms:
    atoms = bulk("Cu", cubic=True) * repeats
    atoms.rattle(0.08, seed=seed)
    return atoms


def channels(options: Namespace) -> Iterator[Comparison]:
    """Forward and backward, from a given atomic base."""
    cases = {"108 Cu atoms": [_copper(3)], "200 formaldehyde molecules": ase.io.read(EXAMPLE / "train.xyz", ":")}
    for title, frames in cases.items():
        base = OneParticleBasis(sorted(frames[0].symbols.species()), ChebyshevBasis(6, 5.0, 2.5), l_max=2)
        graph = Graph.from_atoms(frames, base.cutoff)
        times = interleaved(_pass(base, graph, "32x0e+32x1o"), _pass(base, graph, "0e+1o"), 4 * options.rounds)
        yield Comparison(f"a contraction to `32x0e+32x1o`, {title}", "ourselves, to `0e+1o`", times, len(graph.numbers))


def _pass(base: OneParticleBasis, graph: Graph, irreps: str) -> Work:
    contraction = SymmetricContraction(base, irreps, (8, 8, 8))
    A, species = base(graph).requires_grad_(), base.species(graph.numbers)
    return lambda: contraction(A, species).square().sum().backward()


def warning(options: Namespace) -> Iterator[Comparison]:
    """With small models, for which the check's share is largest."""
    crystals = [_copper(2, seed) for seed in range(8)]
    for atoms in crystals:
        atoms.calc = SinglePointCalculator(
            atoms, energy=EMT().get_potential_energy(atoms), forces=EMT().get_forces(atoms)
        )
    molecules = ase.io.read(EXAMPLE / "train.xyz", ":50")
    for title, frames, start in (("500 Cu atoms", crystals, _copper(5)), ("formaldehyde", molecules, molecules[0])):
        model = train(train=frames, targets=["energy", "forces"], basis={"size": 300}, out=None, quiet=True).model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = interleaved(_dynamics(model, start, True), _dynamics(model, start, False), 20 * options.rounds)
        work = f"dynamics of {title} with 300 weights, and the extrapolation check"
        yield Comparison(work, "ourselves, without the check", times, STEPS * len(start))


def _dynamics(model: ACE, start: Atoms, checked: bool) -> Work:
    """At about 600 K."""
    atoms = start.copy()
    thermal = np.sqrt(600 * units.kB * atoms.get_masses())[:, None]
    atoms.set_momenta(thermal * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    atoms.calc = ACECalculator(model)
    if not checked:
        atoms.calc._predictors[0].domain = None
    dynamics = VelocityVerlet(atoms, (0.5 if "H" in atoms.symbols else 2.0) * units.fs)
    return lambda: dynamics.run(STEPS)
