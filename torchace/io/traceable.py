"""Making sure that the trace of someone's own network gives its results for other structures than the example."""

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor, fx

from ..coulomb.ewald import choose_terms
from ..inputs import ARRAYS
from ..model.ace import ACE
from ..runtime.base import Model, first_weight
from .tracing import charge_width, complaints, exported, trace

ADVICE = (
    "An export cannot branch on the values of tensors, or turn their sizes into Python numbers: write x.shape[0] for "
    "len(x), and graph.sum(x) for a sum over each structure"
)


@torch.no_grad()
def checked_trace(model: Model, example: dict[str, Tensor]) -> fx.GraphModule:
    """`trace`, for a model of any kind."""
    if isinstance(model, ACE) and not model.is_customised:
        return trace(model, example)
    graph = model.graph([_probe(model, 5), _probe(model, 2)] if "batch" in example else _probe(model, 5))
    expected, tensors = model(graph, list(exported(model))), graph._asdict() | dict(graph.inputs)
    # Without a batch, the inputs of a structure have no leading axis.
    inputs = [
        tensors[name].cpu() if tensors[name].ndim == x.ndim else tensors[name][0].cpu() for name, x in example.items()
    ]
    if width := charge_width(model):
        inputs += [x.cpu() for x in choose_terms(graph.positions, graph.batch, graph.cell, graph.pbc, width)]
    try:
        traced = trace(model, example)
        values = traced(*inputs)[len(complaints(model)) :]
    except Exception as error:  # Tracing fails in many ways.
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise ValueError(f"the network cannot be exported ({cause}). {ADVICE}") from error
    tolerance = torch.finfo(first_weight(model).dtype).eps ** 0.4
    for name, found in zip(exported(model), values, strict=True):
        wanted = expected[name]
        if found.shape != wanted.shape or not (found - wanted.cpu()).abs().max() <= tolerance * wanted.abs().max():
            raise ValueError(f"the network cannot be exported: its trace gives another '{name}'. {ADVICE}")
    return traced


def _probe(model: Model, count: int) -> Atoms:
    """A bent chain of the model's elements in a small cell, with values for all inputs."""
    random = np.random.default_rng(count)
    symbols = [model.elements[k % len(model.elements)] for k in range(count)]
    bond = 2 * max(covalent_radii[atomic_numbers[symbol]] for symbol in symbols) + 0.2
    positions = bond * (np.outer(range(count), [1, 0, 0]) + random.uniform(0, 0.4, (count, 3)))
    atoms = Atoms(symbols, positions, cell=bond * np.array([count + 0.5, 2, 2]), pbc=count > 2)
    for name, tensor in model.inputs.items():
        if tensor.per_atom:
            atoms.arrays[ARRAYS.get(name, name)] = random.normal(size=(count, 3**tensor.rank))
        else:
            atoms.info[name] = random.normal(size=tensor.shape)
    return atoms
