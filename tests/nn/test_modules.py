"""The public modules, against e3nn and against naive loops."""

import numpy as np
import pytest
import torch
from ase.neighborlist import neighbor_list
from e3nn import o3
from helpers import assert_same, crystal, molecule, rotation, small_model, transformed

from torchace import Graph, Property
from torchace.kernels import pool as pooling
from torchace.nn import (
    BesselBasis,
    ChebyshevBasis,
    OneParticleBasis,
    Readout,
    SphericalHarmonics,
    SymmetricContraction,
    set_backend,
)
from torchace.nn.polynomial import Polynomial


def test_harmonics_and_their_gradients_equal_those_of_e3nn():
    vectors = torch.cat([torch.randn(20, 3), torch.eye(3), -2 * torch.eye(3)]).double().requires_grad_()
    ours, theirs = SphericalHarmonics(11)(vectors), o3.spherical_harmonics(list(range(12)), vectors, True, "component")
    assert_same(ours, theirs)
    probe = torch.randn_like(ours)
    assert_same(*(torch.autograd.grad(Y, vectors, probe)[0] for Y in (ours, theirs)))


def test_the_addition_theorem_holds_at_high_l():
    a, b = torch.nn.functional.normalize(torch.randn(2, 50, 3, dtype=torch.float64), dim=2)
    harmonics, l = SphericalHarmonics(40), 40
    legendre = np.polynomial.Legendre.basis(l)((a * b).sum(1).numpy())
    assert_same((harmonics(a) * harmonics(b))[:, l**2 :].sum(1), (2 * l + 1) * legendre)


def chebyshev(n, r, cutoff, r0):
    y, y_cutoff = 1 / (1 + (r / r0) ** 2), 1 / (1 + (cutoff / r0) ** 2)
    return y * np.cos((n - 1) * np.arccos(2 * (y - y_cutoff) / (1 - y_cutoff) - 1))


def bessel(n, r, cutoff, _):
    return n * np.sinc(n * r / cutoff)


@pytest.mark.parametrize("function", [chebyshev, bessel])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_atomic_base_against_a_naive_sum(function, backend):
    cutoffs, r0 = np.array([[2.5, 3.0], [3.3, 4.0]]), np.array([[2.0, 1.5], [1.7, 2.6]])
    radial = ChebyshevBasis(4, cutoffs, r0) if function is chebyshev else BesselBasis(4, cutoffs)
    base, atoms = OneParticleBasis(["H", "O"], radial, l_max=2), crystal()
    set_backend(base, backend)

    species = (atoms.numbers == 8).astype(int)
    expected = {factor: np.zeros((len(atoms), 2 * factor.l + 1)) for factor in base.factors}
    for i, j, r, vector in zip(*neighbor_list("ijdD", atoms, 4.0), strict=True):
        pair = species[i], species[j]
        for factor in base.factors:
            l, element, n = factor.l, factor.element, factor.n
            if element == species[j] and r < cutoffs[pair]:
                Y = o3.spherical_harmonics(l, torch.from_numpy(vector), True, "component").numpy()
                expected[factor][i] += function(n, r, cutoffs[pair], r0[pair]) * (1 - (r / cutoffs[pair]) ** 2) ** 2 * Y
    assert_same(base(Graph.from_atoms(atoms, base.cutoff)), np.hstack(list(expected.values())))


def test_irreps_at_the_boundary_are_those_of_e3nn():
    base = OneParticleBasis(["H", "O"], ChebyshevBasis(3, 4.0, 2.0), l_max=3)
    contraction = SymmetricContraction(base, irreps_out=o3.Irreps("2x0e+1o+2e+1e+3o"), max_degree=(6, 7, 8))
    Q = -rotation()
    before, after = (Graph.from_atoms(atoms, 4.0) for atoms in (molecule(), transformed(molecule(), Q)))

    def D(irreps):  # e3nn's generators are in single precision.
        return o3.Irreps(irreps).D_from_matrix(torch.from_numpy(Q))

    def features(graph):
        return contraction(base(graph), base.species(graph.numbers))

    assert_same(base(after), base(before) @ D(base.irreps_out).T, tolerance=1e-5)
    assert_same(features(after), features(before) @ D(contraction.irreps_out).T, tolerance=1e-5)


def test_a_dipole_is_local_dipoles_plus_constrained_charges_times_positions():
    graph = Graph.from_atoms(molecule(charge=2), 3.0)
    readout, features = Readout(Property("mu", "i", charge_rule="moment")), torch.randn(6, 4, dtype=torch.float64)
    charges = features[:, 3] + (2 - features[:, 3].sum()) / 6
    assert readout.irreps_in == "1o+0e"
    assert_same(readout(features, graph)[0], features[:, :3].sum(0) + charges @ graph.positions)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_first_and_second_derivatives_of_the_operators(backend):
    generator = torch.Generator().manual_seed(0)
    table, groups = torch.randint(4, (3, 15), generator=generator).int(), torch.randint(3, (11,), generator=generator)
    w, x, y = (
        torch.randn(shape, generator=generator).double().requires_grad_() for shape in [(3, 15), (4, 11), (4, 11)]
    )
    polynomial, harmonics = Polynomial(table[0], torch.stack([*table, table[1] // 2], 1), 4, 4), SphericalHarmonics(3)
    radial = ChebyshevBasis(4, 3.0, [[1.0, 2.0], [2.0, 1.5]])
    set_backend(torch.nn.ModuleList([polynomial, harmonics, radial]), backend)
    for function, operands in (
        (lambda w, x: polynomial(w, torch.cat([torch.ones_like(x[:1]), x[1:]]), groups), (w, x)),
        (lambda R, Y: pooling.pool(R, Y, table[:2], groups, 5, backend), (x, y)),
        (lambda x: harmonics(x[:3].T), (x,)),
        (lambda x: radial(x[0].abs() + 0.5, groups % 2, groups // 2), (x,)),
    ):
        assert torch.autograd.gradcheck(function, operands, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, operands)


def test_the_twin_uses_segment_csr_when_it_is_there_but_never_in_an_export(monkeypatch):
    calls = []

    def segment_csr(source, pointers):
        calls.append(pointers)
        return torch.stack([part.sum(0) for part in source.tensor_split(pointers[1:-1])])

    model = small_model()
    expected = model.predict(crystal())
    monkeypatch.setattr(pooling, "_segment_csr", lambda: segment_csr)
    for backend, used in (("export", False), ("torch", True)):
        set_backend(model, backend)
        assert_same(model.predict(crystal())["forces"], expected["forces"])
        assert bool(calls) == used


def test_single_precision():
    expected, single = small_model().predict(crystal()), small_model().float().predict(crystal())
    for name, value in expected.items():
        assert single[name].dtype == np.float32
        assert_same(single[name], value, name, tolerance=1e-4)


def test_changed_weights_are_noticed():
    model = small_model()
    before = model.predict(molecule())["forces"]
    for weight in model.parameters():
        weight.data *= 2
    assert_same(model.predict(molecule())["forces"], 2 * before)


def test_the_twin_stays_on_its_device():
    """The meta device refuses to mix with the CPU, as a GPU does."""
    model = small_model(["energy", "dipole", "born_effective_charges"])
    graph = model.graph([molecule(), crystal()]).to("meta")
    set_backend(model, "export")
    assert {value.device.type for value in model.to("meta")(graph).values()} == {"meta"}
