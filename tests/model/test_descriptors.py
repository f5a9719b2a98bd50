import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import assert_same, molecule
from scipy.spatial.transform import Rotation

from torchace import ModelConfig, descriptors
from torchace.nn import BesselBasis, SphericalHarmonics

CONFIG = ModelConfig(("H", "O"), 3.5, radial="bessel", max_degree=(2, 9))


@pytest.mark.slow
@pytest.mark.parametrize("L", [0, 1, 2, 3])
def test_order_two_gives_the_lambda_soap_kernel(L):
    """k = ∫ dR D(R) ⟨ρ|R ρ'⟩² over O(3), by quadrature, for densities truncated to n ≤ 2 and l ≤ 2."""
    first, second = molecule(0), molecule(1)[:5]

    def bonds(atoms):
        vectors = torch.from_numpy(atoms.positions[1:] - atoms.positions[0])
        R = BesselBasis(2, 3.5)(vectors.norm(dim=1), None, None).numpy()
        return vectors.numpy() / vectors.norm(dim=1, keepdim=True).numpy(), R, atoms.numbers[1:]

    (u, R, Z), (v, S, W) = bonds(first), bonds(second)
    cosines, weights = np.polynomial.legendre.leggauss(5)
    turns = 2 * np.pi * np.arange(9) / 9
    probes = np.random.default_rng(0).normal(size=(30, 3))

    def Y(vectors):
        return SphericalHarmonics(L)(torch.from_numpy(vectors))[:, L**2 :].numpy()

    expected = 0
    for a, b, c, sign in np.ndindex(9, 5, 9, 2):
        Q = (-1) ** sign * Rotation.from_euler("ZYZ", [turns[a], np.arccos(cosines[b]), turns[c]]).as_matrix()
        overlap = np.sum(R @ S.T * (Z[:, None] == W) * np.polynomial.legendre.legval(u @ Q @ v.T, [1, 3, 5]))
        D = np.linalg.lstsq(Y(probes), Y(probes @ Q.T))[0].T
        expected = expected + weights[b] / (4 * 81) * D * overlap**2

    found = descriptors([first, second], CONFIG, f"{L}{'eo'[L % 2]}")
    actual = 0
    for k, label in enumerate(found.labels):
        factors = label.split(" -> ")[0].split(" A")
        if found.orders[k] == 2 and all(f[-7] in "12" and f[-2] in "012" for f in factors):
            orderings = 1 if factors[0][1:] == factors[1] else 2
            actual = actual + orderings * np.outer(found.values[0, k], found.values[len(first), k]) / (2 * L + 1)
    assert_same(actual, expected)


def test_labels_and_shapes():
    found = descriptors(Atoms("OH", [[0, 0, 0], [0, 0, 1]]), CONFIG, "1o")
    assert found.values.shape == (2, len(found.labels), 3)
    assert found.labels[0] == "A(H, n=1, l=1) -> 1o, coupling 0"
    assert found.values[0, 0, 2] > 0 and not found.values[1, 0].any()
