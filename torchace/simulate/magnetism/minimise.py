"""Finding a true local minimum of a smooth function, or saying why there is none."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, minres
from torch import Tensor

MAX_RESTARTS = 10
"""How often a search may be restarted from a saddle point."""

NEGATIVE_CURVATURE = -1e-5
"""An eigenvalue of the Hessian above this counts as a flat direction, and not as a way down."""

LANCZOS_STEPS = 40
"""The most products with the Hessian that are spent on finding its lowest eigenvalue."""


class NoMinimumError(RuntimeError):
    """A relaxation found no minimum of the model's energy."""


class Landscape:
    """A function of a vector, with its exact first and second derivatives."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(point, requires_grad=True)
        value = self.function(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    def hessian(self, point: np.ndarray) -> LinearOperator:
        """Return the Hessian at a point, as an operator each of whose products takes one backward pass."""
        x = torch.tensor(point, requires_grad=True)
        (gradient,) = torch.autograd.grad(self.function(x), x, create_graph=True)

        def times(vector: np.ndarray) -> np.ndarray:
            along = gradient @ torch.from_numpy(vector.ravel().astype(float))
            return torch.autograd.grad(along, x, retain_graph=True, materialize_grads=True)[0].numpy()

        return LinearOperator((len(point), len(point)), times, dtype=float)


def minimise(
    function: Callable[[Tensor], Tensor], start: np.ndarray, bound: float, tolerance: float, max_steps: int
) -> np.ndarray:
    """Return a point with no component beyond ±bound, no gradient component above `tolerance`, and no way down.

    A polynomial need not be bounded from below, and symmetric starting points are often saddles, where the gradient
    vanishes too. So the search is confined, and its result is tested for negative curvature.
    """
    landscape = Landscape(function)
    x = start
    options = {"gtol": tolerance / 10, "ftol": 0, "maxiter": max_steps, "maxcor": 30}
    with torch.inference_mode(False), torch.enable_grad():
        for _ in range(MAX_RESTARTS):
            box = [(-bound, bound)] * len(x)
            found = minimize(landscape.value_and_gradient, x, jac=True, method="L-BFGS-B", bounds=box, options=options)
            if not np.abs(found.x).max() < bound:
                raise NoMinimumError("the energy keeps falling as they grow far beyond their typical size")
            x, gradient = found.x, found.jac
            if tolerance < np.abs(gradient).max() and found.nit < max_steps:
                # The line search stalled on the rounding error of a large energy. Newton's step needs no energies.
                x = x - minres(landscape.hessian(x), gradient, rtol=1e-3)[0]
                gradient = landscape.value_and_gradient(x)[1]
            if not np.abs(gradient).max() <= tolerance:
                raise NoMinimumError(f"the gradient is still {np.abs(gradient).max():.2g} after {found.nit} steps")
            curvature, direction = _softest_mode(landscape.hessian(x))
            if curvature > min(NEGATIVE_CURVATURE, -10 * tolerance):
                return x
            x = x + 0.1 * direction / np.abs(direction).max()
    raise NoMinimumError(f"the search ended on a saddle point {MAX_RESTARTS} times")


def _softest_mode(hessian: LinearOperator) -> tuple[float, np.ndarray]:
    """Return the lowest eigenpair within a Krylov space, which is exact for up to LANCZOS_STEPS variables."""
    size = hessian.shape[0]
    random = np.random.default_rng(0)
    basis = np.empty((0, size))
    images = np.empty((0, size))  # the Hessian times each row of the basis
    vector = random.normal(size=size)
    for _ in range(min(size, LANCZOS_STEPS)):
        vector = vector + 1e-10 * random.normal(size=size)  # Carries on where the space closes on itself.
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            vector = vector - basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        vector = hessian @ basis[-1]
        images = np.vstack([images, vector])
    values, vectors = np.linalg.eigh(basis @ images.T)
    return values[0], vectors[:, 0] @ basis
