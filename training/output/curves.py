"""The report's plots of how an energy behaves beyond its data, and of how a descent went."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from matplotlib.figure import Figure

from torchace import ACE, Graph
from torchace.runtime.domain import is_condensed

from ..data.dataset import Dataset
from ..solvers.direct.crystals import LATTICES, crystal, ground_states, scaled

MOST_ELEMENTS = 3
"""The curves are those of this many of the commonest elements."""

VOLUMES = np.geomspace(0.25, 8, 45)
"""Crystals are shown at these multiples of the volume of the ground state."""

LARGEST_SCALED = 250
"""Without crystals of one element, a frame of at most this many atoms is scaled as it is, over fewer volumes."""

SIZE = (4.2, 3.6)


def energy_curves(model: ACE, data: Dataset) -> dict[str, Figure]:
    """Return the figures of the energy of dimers and against the volume, by their titles.

    An energy that depends on inputs has them at the values of a training atom of each element.
    """
    if "energy" not in model.heads:
        return {}
    counts = Counter(symbol for example in data.examples for symbol in example.frame.atoms.symbols)
    common = [symbol for symbol, _ in counts.most_common(MOST_ELEMENTS)]
    samples = {symbol: _sample_atom(data, symbol) for symbol in common}
    figures = {"dimers": _dimers(model, samples)}
    for symbol, example in ground_states(data, model.expansion_cutoff).items():
        if symbol in common:
            figures[f"crystals of {symbol}"] = _crystals(model, samples[symbol], example.frame.atoms)
    if len(figures) == 1:
        frames = (example.frame.atoms for example in data.examples)
        cutoff = model.expansion_cutoff
        solids = (a for a in frames if a.pbc.all() and len(a) <= LARGEST_SCALED and is_condensed(a, cutoff))
        if (solid := next(solids, None)) is not None:
            figures["volume"] = _scaled_frame(model, solid)
    return figures


def _sample_atom(data: Dataset, symbol: str) -> Atoms:
    atoms = next(example.frame.atoms for example in data.examples if symbol in example.frame.atoms.symbols).copy()
    atoms.constraints, atoms.pbc = [], False
    atoms.info["total_charge"] = 0
    return atoms[[atoms.symbols.search(symbol)[0]]]


def _with_inputs(atoms: Atoms, sample: Atoms) -> Atoms:
    """Return the geometry of `atoms` with the elements and the inputs of `sample`, which has as many atoms."""
    made = sample.copy()
    made.positions, made.cell, made.pbc = atoms.positions, atoms.cell, atoms.pbc
    return made


@torch.no_grad()
def _energies(model: ACE, structures: Iterable[Atoms]) -> np.ndarray:
    """Return each structure's energy per atom, or NaN if it has too many neighbours."""
    graphs: list[Graph | None] = []
    for atoms in structures:
        try:
            graphs.append(model.graph(atoms))
        except ValueError:
            graphs.append(None)
    energies = np.full(len(graphs), np.nan)
    if known := [index for index, graph in enumerate(graphs) if graph is not None]:
        whole = Graph.collate([graph for graph in graphs if graph is not None])
        energies[known] = (model(whole, ["energy"])["energy"] / whole.sizes()).numpy()
    return energies


def _dimers(model: ACE, samples: Mapping[str, Atoms]) -> Figure:
    figure = Figure(figsize=SIZE, layout="constrained")
    axis, deepest = figure.subplots(), 1.0
    for a, b in combinations_with_replacement(samples, 2):
        bond = covalent_radii[atomic_numbers[a]] + covalent_radii[atomic_numbers[b]]
        lengths = np.linspace(min(0.4 * bond, model.cutoff / 2), model.cutoff + 0.1, 80)
        pair = samples[a] + samples[b]
        energies = 2 * _energies(model, (_with_inputs(Atoms("X2", [[0, 0, 0], [r, 0, 0]]), pair) for r in lengths))
        axis.plot(lengths, energies - energies[-1], label=f"{a}-{b}", linewidth=1.2)
        deepest = max(deepest, np.nanmax(energies[-1] - energies))
    axis.axhline(0, color="black", linewidth=0.5, zorder=0)
    axis.set(title="Dimers", xlabel="distance (Å)", ylabel="energy (eV)", ylim=(-1.2 * deepest, 1.5 * deepest))
    axis.legend(frameon=False, ncols=2)
    return figure


def _crystals(model: ACE, sample: Atoms, lowest: Atoms) -> Figure:
    symbol, volumes = sample.symbols[0], VOLUMES * lowest.get_volume() / len(lowest)
    ground, curves = _energies(model, [lowest])[0], {}
    for lattice in LATTICES:
        cells = [crystal(symbol, lattice, volume) for volume in volumes]
        curves[lattice] = _energies(model, (_with_inputs(a, sample.repeat((len(a), 1, 1))) for a in cells)) - ground
    return _against_volume(f"Crystals of {symbol}", volumes, curves)


def _scaled_frame(model: ACE, atoms: Atoms) -> Figure:
    relative = np.geomspace(0.5, 4, 16)
    structures = (_with_inputs(scaled(atoms, x ** (1 / 3)), atoms) for x in relative)
    energies = np.concatenate([_energies(model, [each]) for each in structures]) - _energies(model, [atoms])
    volumes = relative * atoms.get_volume() / len(atoms)
    return _against_volume("A training frame, scaled", volumes, {atoms.get_chemical_formula(): energies})


def _against_volume(title: str, volumes: np.ndarray, curves: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=SIZE, layout="constrained")
    axis = figure.subplots()
    for name, energies in curves.items():
        axis.semilogx(volumes, energies, label=name, linewidth=1.2)
    every = np.array(list(curves.values()))
    top = 1.5 * max(np.nanmax(every[:, -1], initial=1.0), 1.0)
    axis.axhline(0, color="black", linewidth=0.5, zorder=0)
    axis.set(title=title, xlabel="volume (Å³/atom)", ylabel="above the training frame (eV/atom)")
    axis.set_ylim(max(np.nanmin(every, initial=0.0), -top) - 0.1 * top, top)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "25" else "")
    axis.legend(frameon=False)
    return figure


def learning_curve(history: Sequence[Mapping[str, float]]) -> Figure:
    """Return the figure of each target's validation error, from the losses of each epoch."""
    figure = Figure(figsize=SIZE, layout="constrained")
    axis, epochs = figure.subplots(), [row["epoch"] for row in history]
    for key in (key for key in history[-1] if key.startswith("valid_") and key != "valid_loss"):
        errors = np.sqrt([row.get(key, np.nan) for row in history])
        name = key.removeprefix("valid_").removesuffix("_loss").replace("$", r"\$")
        axis.plot(epochs, errors / (errors[0] or 1.0), label=name, linewidth=1.2)
    axis.set(title="Validation errors", xlabel="epoch", ylabel="RMSE, relative to the start", yscale="log")
    axis.legend(frameon=False)
    return figure
