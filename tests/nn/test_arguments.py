"""The modules refuse arguments that would make their kernels read the wrong memory."""

import pytest
import torch
from helpers import molecule

from torchace import Graph
from torchace.nn import ChebyshevBasis, OneParticleBasis, SphericalHarmonics, SymmetricContraction, set_backend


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
