"""Graphs and neighbour lists: what they refuse, and the cells that they must take."""

import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import (
    assert_same,
    crystal,
    dressed,
    model_of,
    molecule,
    small_model,
)
from torch.utils.data import DataLoader

from torchace import Graph
from torchace.steps import nearest_branch


@pytest.mark.parametrize("differentiable", [False, True], ids=["fused", "operations"])
@pytest.mark.parametrize(
    ("field", "change", "message"),
    [
        ("batch", lambda x: x + 1, "batch has the index 2"),
        ("batch", lambda x: x[1:], "batch has the shape"),
        ("positions", lambda x: x[1:], "positions has the shape"),
        ("cell", lambda x: x[:1], "pbc has the shape"),
        ("edge_index", lambda x: x - 1, "has the index -1"),
        ("edge_index", lambda x: torch.stack([x[0], x[1] % 6]), "joins two structures"),
    ],
)
def test_a_graph_whose_parts_do_not_fit_is_refused(field, change, message, differentiable):
    model = model_of("sqrt, core")
    graph = model.graph([molecule(), crystal()])
    with torch.set_grad_enabled(differentiable), pytest.raises(ValueError, match=message):
        model(graph._replace(**{field: change(getattr(graph, field))}))


@pytest.mark.parametrize("kind", ["sqrt, core", "one layer, groups"])
def test_a_graph_must_reach_the_cutoff(kind):
    model = model_of(kind)
    short = Graph.from_atoms(crystal(), 3.4)
    for graph in (short, short.to("cpu", torch.float64), short._replace(positions=short.positions + 1)):
        for call in (model, model.predict):
            with pytest.raises(ValueError, match=r"within 3\.4 Å, but the cutoff is 3\.5 Å"):
                call(graph)
    for name, value in model.predict(Graph.from_atoms(crystal(), 5.0)).items():
        assert_same(value, model.predict(crystal())[name], name)


@pytest.mark.parametrize("pbc", [True, (True, False, True)])
def test_a_strongly_sheared_cell_is_the_same_crystal(pbc):
    model, atoms = model_of("sqrt, core"), crystal(pbc=pbc)
    sheared = atoms.copy()
    sheared.set_cell(np.array([[1, 0, 0], [0, 1, 0], [2000, 0, 1]]) @ atoms.cell.array)
    sheared.wrap()
    for name, value in model.predict(atoms).items():
        assert_same(model.predict(sheared)[name], value, name, tolerance=1e-8)
        assert_same(model(model.graph(sheared))[name], model(model.graph(atoms))[name], name, tolerance=1e-8)
    near = np.array([0.3, 0.2, 0.4])
    assert_same(nearest_branch(near + 3 * atoms.cell[2], np.zeros(3), sheared), near, tolerance=1e-8)


@pytest.mark.parametrize("last", [[3, 3, 0], [3, 3, 1e-9], [3, 3, 1e-4], [0, 0, 0]])
def test_a_flat_cell_is_still_refused(last):
    with pytest.raises(ValueError, match="linearly dependent"):
        small_model().predict(Atoms("O", cell=[[3, 0, 0], [0, 3, 0], last], pbc=True))


@pytest.mark.parametrize("workers", [0, 1])
def test_pickled_graphs_collate_to_the_graph_of_all(workers):
    model = model_of("fields")
    frames = [
        dressed(model, atoms, seed) for seed, atoms in enumerate([molecule(), crystal(), molecule(1)[:1], crystal(2)])
    ]
    graphs = pickle.loads(pickle.dumps([model.graph(frames[0]), model.graph(frames[1:3]), model.graph(frames[3])]))
    (joined,) = DataLoader(graphs, 3, collate_fn=Graph.collate, num_workers=workers)
    torch.testing.assert_close(joined._asdict(), model.graph(frames)._asdict(), rtol=0, atol=0)
    assert joined.cutoff == model.cutoff


def test_graphs_that_differ_in_kind_do_not_collate():
    graph = Graph.from_atoms(molecule(), 3.0)
    assert pickle.loads(pickle.dumps(Graph(*graph[:-1]))).inputs == {}
    assert Graph.collate([graph, Graph.from_atoms(molecule(), 2.0)]).cutoff == 2.0
    with pytest.raises(ValueError, match=r"graph 1 has the inputs \[\] in torch\.float32"):
        Graph.collate([graph, graph.to(dtype=torch.float32)])
