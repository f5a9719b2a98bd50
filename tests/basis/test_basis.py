"""The product basis is complete and independent."""

from collections import Counter
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np
import pytest
import torch
from helpers import assert_same
from sympy.utilities.iterables import partitions

from torchace import ACE, Graph, ModelConfig, Property
from torchace.basis.cartesian import cartesian_basis
from torchace.nn import ChebyshevBasis, OneParticleBasis, SymmetricContraction

IRREPS = ["0e", "0o", "1o", "1e", "2e", "2o", "3o", "4e"]


def base_of(elements, n_max, l_max):
    return OneParticleBasis(elements, ChebyshevBasis(n_max, 3.0, 2.0), l_max)


def count_by_characters(factors, max_degree, l_weight, L, parity):
    """Product by product: the cycle index gives the character of a symmetric power, and Weyl's formula projects it."""
    theta = (np.arange(400) + 0.5) * np.pi / 400

    def chi(l, angle):
        return np.sin((l + 0.5) * angle) / np.sin(angle / 2)

    def symmetric_power(l, power):
        return sum(
            prod(chi(l, k * theta) ** m / (k**m * factorial(m)) for k, m in cycles.items())
            for cycles in partitions(power)
        )

    total = float(L == 0 and parity == 1)
    for order, limit in enumerate(max_degree, start=1):
        for product in combinations_with_replacement(factors, order):
            if sum(f.n + l_weight * f.l for f in product) <= limit and (-1) ** sum(f.l for f in product) == parity:
                character = prod(symmetric_power(f.l, power) for f, power in Counter(product).items())
                total += np.mean(character * chi(L, theta) * (1 - np.cos(theta)))
    return round(total)


@pytest.mark.parametrize("irrep", IRREPS)
@pytest.mark.parametrize(
    ("elements", "n_max", "l_max", "max_degree", "l_weight"),
    [
        (["H", "O"], 3, 3, (6, 8, 9), 1.5),
        (["Cu"], 2, 3, (5, 8, 10, 12, 12), 1.0),
        (["Cu"], 1, 2, (0, 0, 0, 0, 0, 18), 1.0),
    ],
)
def test_size_against_the_character_formula(irrep, elements, n_max, l_max, max_degree, l_weight):
    base = base_of(elements, n_max, l_max)
    expected = count_by_characters(base.factors, max_degree, l_weight, int(irrep[0]), 1 if irrep[1] == "e" else -1)
    assert SymmetricContraction.count(base, irrep, max_degree, l_weight) == [expected]
    assert SymmetricContraction(base, irrep, max_degree, l_weight).expansions[0].functions == expected


@pytest.mark.parametrize("irrep", IRREPS)
def test_full_rank_on_random_environments(irrep):
    base = base_of(["H", "O"], 2, 3)
    expansion = SymmetricContraction(base, irrep, (5, 7, 8, 8)).expansions[0]
    centres, size, random = 2 * expansion.functions + 20, 9, torch.Generator().manual_seed(0)
    first = torch.arange(centres).repeat_interleave(size - 1) * size
    graph = Graph(
        numbers=torch.tensor([1, 8])[torch.randint(2, (centres * size,), generator=random)],
        positions=torch.randn(centres * size, 3, generator=random).double()
        * (torch.arange(centres * size) % size > 0)[:, None],
        batch=torch.zeros(centres * size, dtype=torch.long),
        cell=torch.zeros(1, 3, 3).double(),
        pbc=torch.zeros(1, 3, dtype=torch.bool),
        total_charge=torch.zeros(1).double(),
        edge_index=torch.stack([first, first + torch.arange(1, size).repeat(centres)]),
        shifts=torch.zeros(len(first), 3).double(),
    )
    B = expansion.basis(base(graph)[::size]).transpose(1, 2).flatten(0, 1)
    singular = torch.linalg.svdvals(B / B.norm(dim=0))
    assert len(singular) == expansion.functions > 0
    assert singular[-1] > 1e-6 * singular[0]


def test_the_weights_multiply_the_basis():
    base = base_of(["H", "O"], 3, 2)
    contraction = SymmetricContraction(base, "2e", (5, 6, 7))
    A, species = torch.randn(5, 54, dtype=torch.float64), torch.tensor([0, 1, 1, 0, 1])
    expansion = contraction.expansions[0]
    assert_same(contraction(A, species), torch.einsum("af,afm->am", expansion.weight[species], expansion.basis(A)))


def test_functions_have_readable_labels():
    expansion = SymmetricContraction(base_of(["O"], 1, 1), "0e", (1, 4)).expansions[0]
    assert [expansion.labels()[k] for k in (0, 3)] == [
        "1 -> 0e, coupling 0",
        "A(O, n=1, l=1) A(O, n=1, l=1) -> 0e, coupling 0",
    ]


def test_a_huge_basis_is_counted_and_refused_without_being_built():
    config = ModelConfig(("H", "C", "N", "O", "F", "S", "Cl"), 5.0, max_degree=(20, 20, 20, 20, 20))
    with pytest.raises(ValueError, match=r"gives [\d,]{11,} 0e functions per element"):
        ACE(config, ["energy"])


@pytest.mark.parametrize(
    ("indices", "axial", "irreps"),
    [
        ("", True, "0o"),
        ("i", False, "1o"),
        ("i", True, "1e"),
        ("ij", False, "0e+1e+2e"),
        ("ij=ji", False, "0e+2e"),
        ("ij=-ji", False, "1e"),
        ("ijk", False, "0o+3x1o+2x2o+3o"),
        ("ijk=ikj", False, "2x1o+2o+3o"),
        ("ijk=jik=ikj", False, "1o+3o"),
        ("ijkl=jikl=klij", False, "2x0e+2x2e+4e"),
        ("ijklm=jiklm=jklmi", False, "1o+3o+5o"),
    ],
)
def test_cartesian_decomposition(indices, axial, irreps):
    basis = cartesian_basis(Property("t", indices, axial=axial))
    assert basis.irreps == irreps
    assert_same(basis.matrix @ basis.matrix.T, np.eye(len(basis.matrix)))


@pytest.mark.parametrize("indices", ["ii", "ij=jk", "ij=", "2", "ij=-ij", "ijk=jik=-ikj"])
def test_impossible_indices_are_refused(indices):
    with pytest.raises(ValueError, match=indices):
        Property("t", indices)
