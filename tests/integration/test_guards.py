"""Input and surroundings that once gave a wrong number or a crash without a cause."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import molecule as g2_molecule
from helpers import assert_same, crystal, dressed, inputs_of, labelled, model_of, molecule, small_model

import torchace
from torchace import ACECalculator, Graph
from torchace.nn import ChebyshevBasis, OneParticleBasis, SphericalHarmonics, SymmetricContraction, set_backend
from torchace.simulate import relax_moments
from torchace.steps import nearest_branch
from torchace_training import TrainConfig, evaluate, train
from torchace_training.solvers.processes import SRUN, SRUN_STEP, TORCHRUN, World


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("kind", ["sqrt, core", "noncollinear", "two layers, spins, charges"])
def test_responses_under_inference_mode(kind, backend):
    model = model_of(kind, backend)
    atoms, names = dressed(model, crystal()), [*model.properties, "born_effective_charges"]
    with torch.inference_mode():
        graph = model.graph(atoms)
        found = [model(graph, names), model(graph)]
    found.append(model(graph, names))  # The graph is still one of that mode.
    for name, value in model(model.graph(atoms), names).items():
        assert all(assert_same(results[name], value, name) is None for results in found if name in results)


def test_a_whole_program_under_inference_mode(tmp_path):
    teacher, spins = small_model(["energy"], (3,)), model_of("noncollinear")
    frames, magnet = (
        labelled([molecule(k) for k in range(8)], teacher, ["energy", "forces"]),
        dressed(spins, molecule()),
    )
    options = {"train": frames, "model": {"max_degree": [3]}, "solver": "lbfgs", "descent": {"max_epochs": 1}}
    expected = train(**options, out=None, quiet=True).model.predict(frames[0], ["forces", "hessian"])
    with torch.inference_mode():
        train(**options, out=tmp_path, quiet=True)
        model = torchace.load(tmp_path)
        assert_same(model.predict(frames[0], "hessian")["hessian"], expected["hessian"])
        assert evaluate(model, frames)["forces"]["rmse"] < 0.5 * evaluate(model, frames)["forces"]["spread"]
        torchace.export(model, tmp_path / "model.ts")
        relaxed = relax_moments(magnet.copy(), spins, fixed_lengths=True)
    assert_same(torch.jit.load(tmp_path / "model.ts")(inputs_of(model, frames[0]))["forces"], expected["forces"])
    assert_same(relaxed, relax_moments(magnet, spins, fixed_lengths=True))


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_modules_check_their_indices_and_shapes(backend):
    radial = ChebyshevBasis(3, 4.0, [[2.0, 1.5], [1.5, 2.5]])
    base = OneParticleBasis(["H", "O"], radial, l_max=1)
    contraction, graph = SymmetricContraction(base, "0e", (4, 4)), Graph.from_atoms(molecule(), 4.0)
    set_backend(torch.nn.ModuleList([base, contraction]), backend)
    A, species, r = base(graph), base.species(graph.numbers), torch.ones(6).double()
    R, Y, _ = base.functions(graph.vectors(), graph, species)
    centre, neighbour = graph.edge_index[0], species[graph.edge_index[1]]
    for call in (
        lambda: contraction(A, graph.numbers),
        lambda: contraction(A, species - 1),
        lambda: contraction(A, species[:3]),
        lambda: contraction(A, species.double()),
        lambda: contraction(A[:, 1:], species),
        lambda: contraction(A, species, [contraction.fold()[0][:, 1:]]),
        lambda: contraction.expansions[0].basis(A[:, 1:]),
        lambda: radial(r, species, species - 1),
        lambda: radial(r, 0 * species, species + 1),
        lambda: radial(r[:3], species, species),
        lambda: SphericalHarmonics(2)(graph.vectors()[:, :2]),
        lambda: base.pool(R, Y, centre, 3, neighbour),
        lambda: base.pool(R[:, :5], Y, centre, 6, neighbour),
        lambda: base.pool(R[:1], Y, centre, 6, neighbour),
    ):
        with pytest.raises((ValueError, IndexError) if backend == "numba" else (ValueError, IndexError, RuntimeError)):
            call()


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


def test_get_properties_gives_vector_moments():
    atoms = dressed(model_of("noncollinear"), crystal())
    atoms.calc = ACECalculator(model_of("noncollinear"))
    assert_same(atoms.get_properties(["magmoms"])["magmoms"], atoms.get_magnetic_moments())
    assert_same(atoms.get_properties(["dipole", "forces"])["forces"], atoms.get_forces())


def test_options_of_the_calculator():
    with pytest.warns(UserWarning, match="ignores the option 'totalcharge'; did you mean 'total_charge'"):
        calculator = ACECalculator(small_model(), totalcharge=1)
    with pytest.warns(UserWarning, match="'skin'; give it to a new calculator"):
        calculator.set(skin=1.0)
    with pytest.raises(ValueError, match="total_charge is 'one'"):
        ACECalculator(small_model(), total_charge="one")
    with pytest.raises(ValueError, match="cannot use the device 'gpu'"):
        ACECalculator(small_model(), device="gpu")


@pytest.mark.parametrize(
    ("names", "moments", "magnetism"),
    [
        (["O2", "OH", "H2O", "C2H5"], None, "none"),
        (["O2", "O2"], [[1, 1], [0, 0]], "collinear"),
        (["O2", "O2"], [[1, -1], [1, -1]], "collinear"),
        (["O2", "OH"], [[0.9871, 0.9871], [0.7312, 0.0113]], "collinear"),
    ],
)
def test_starting_guesses_of_moments_are_no_input(names, moments, magnetism, capsys):
    frames = [g2_molecule(name) for name in names]
    for k, atoms in enumerate(frames):
        atoms.info["energy"] = float(k)
        if moments:
            atoms.set_initial_magnetic_moments(moments[k])
    assert train(train=frames, model={"max_degree": [2]}, out=None).config.model.magnetism == magnetism
    assert ("initial_magmoms are no input" in capsys.readouterr().out) == (magnetism == "none")


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", None])
def test_no_terminal_can_lose_a_fit(encoding, tmp_path, monkeypatch):
    frames = labelled([molecule(seed) for seed in range(3)], small_model(), ["dipole"])
    terminal = io.TextIOWrapper(io.BytesIO(), encoding) if encoding else ClosedPipe()
    monkeypatch.setattr(sys, "stdout", terminal)
    train(train=frames, model={"max_degree": [3]}, out=tmp_path)
    assert (tmp_path / "model.pt").exists() and (tmp_path / "report.html").exists()
    assert not encoding or b"prior width ~ degree" in terminal.buffer.getvalue()


def test_a_damaged_kernel_cache_mends_itself(tmp_path):
    (tmp_path / "program.py").write_text(
        "from torchace.kernels.backend import kernel\n"
        "@kernel\ndef twice(x): return 2 * x\n"
        "assert twice(2) == 4\nprint(len(twice.stats.cache_hits))"
    )
    command = {"args": [sys.executable, "program.py"], "cwd": tmp_path, "text": True}
    command["env"] = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.check_output(**command)
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    index.write_bytes(b"")
    assert [subprocess.check_output(**command).strip() for _ in range(2)] == ["0", "1"]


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
