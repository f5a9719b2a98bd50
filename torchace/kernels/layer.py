"""One layer with channels and its adjoint, for a block of atoms, as a sequence of kernels.

    X = [pool(sent), h]        A = X W_receive        Z = [contraction(A), h]        h' = Z W_update

Arrays that depend on the structure have a leading axis of their values and, for second derivatives, their slopes.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .backend import kernel
from .duals import Dual
from .element_pooling import ElementWork, pool_by_element, pool_by_element_adjoint
from .harmonics import HarmonicsOperation
from .lanes import BYTES, lane_count
from .matrices import mix, mix_by_weights
from .messages import Edges, Operands, Paths, pool, pool_adjoint
from .products import ContractionTables, contraction, contraction_adjoint
from .workspace import Workspace


def aligned(shape: Sequence[int], like: np.ndarray, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return an array in the dtype of `like` that starts on a cache line. By default it is not initialised."""
    raw = allocate(prod(shape) * like.itemsize + BYTES, np.uint8)
    return np.ndarray(shape, like.dtype, raw, _misalignment(raw))


@kernel
def _misalignment(raw: np.ndarray) -> np.int64:
    """Return the bytes up to the next cache line. NumPy would take several times as long to tell an address."""
    return -np.int64(raw.ctypes.data) % BYTES


def zeros(shape: Sequence[int], like: np.ndarray) -> np.ndarray:
    return aligned(shape, like, np.zeros)


def copied(x: np.ndarray) -> np.ndarray:
    """Return a contiguous and aligned copy."""
    out = aligned(x.shape, x)
    out[...] = x
    return out


def _dual(x: np.ndarray) -> Any:
    """Turn the leading axis of values, or of values and slopes, into a plain array or a `Dual`."""
    return x[0] if len(x) == 1 else Dual(x[0], x[1])


class Routes(NamedTuple):
    """The rows that each matrix of a linear map between irreps connects."""

    forward: np.ndarray  # (matrices, 3): the first row of the source and of the target, and how many there are
    backward: np.ndarray  # with source and target exchanged
    sources: int
    targets: int


def linear(x: np.ndarray, W: np.ndarray, routes: Routes) -> np.ndarray:
    """Return x with the channels of each irrep mixed by the matrices W."""
    out = zeros((len(x), routes.targets, *x.shape[2:]), x)
    for part in range(len(x)):
        mix(out[part], x[part], W, routes.forward)
    return out


def linear_adjoint(
    seed: np.ndarray, x: np.ndarray, transposed: np.ndarray, routes: Routes, by_W: np.ndarray
) -> np.ndarray:
    """Return the derivative by x. Add that by the weights, or else its slope, to `by_W` unless that is empty."""
    out = zeros((len(seed), routes.sources, *seed.shape[2:]), seed)
    for part in range(len(seed)):
        mix(out[part], seed[part], transposed, routes.backward)
        if len(by_W):
            mix_by_weights(by_W, x[-1 - part], seed[part], routes.forward)
    return out


class LayerPlan(NamedTuple):
    """The tables of a layer."""

    send: Routes
    paths: Paths
    receive: Routes
    contraction: ContractionTables
    update: Routes


class Weights(NamedTuple):
    """The weights of a layer, padded to whole lanes of channels."""

    send: Any  # (matrices, channels, channels), like receive and update
    radial: Any  # (functions, irreps, degrees, channels)
    receive: Any
    products: Any  # (elements, functions, channels)
    update: Any

    def transposed(self) -> "Weights":
        """Return the weights as the adjoint takes them. The radial ones become (columns, whole lanes of functions)."""
        functions = len(self.radial)
        radial = zeros((self.radial[0].size, functions + -functions % lane_count(self.radial.dtype)), self.radial)
        radial[:, :functions] = self.radial.reshape(functions, -1).T
        return Weights(copied(self.send.mT), radial, copied(self.receive.mT), None, copied(self.update.mT))


class AtomBlock:
    """Some consecutive atoms with their edges, which go through a layer together."""

    def __init__(self, atoms: slice, edges: Edges, species: np.ndarray, harmonics: HarmonicsOperation) -> None:
        self.atoms, self.species, self.harmonics = atoms, species[atoms], harmonics
        self.edges = Edges(edges.starts[atoms.start : atoms.stop + 1], edges.neighbour)
        self.span = slice(self.edges.starts[0], self.edges.starts[-1])
        most = int((self.edges.starts[1:] - self.edges.starts[:-1]).max())
        self.longest = most + -most % 16  # Rounded up, so that blocks share their work space.

    def angular(self, vectors: np.ndarray) -> np.ndarray:
        """Return the harmonics Y of the block's edges, as (values and slopes, edges, harmonics)."""
        own = np.ascontiguousarray(vectors[:, :, self.span])
        parts = [self.harmonics.forward(_dual(own[: order + 1])) for order in range(len(own))]
        return np.ascontiguousarray(np.array(parts).mT)

    def angular_adjoint(self, by_Y: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the derivative by the vectors of the block's edges, or else its slope."""
        own = np.ascontiguousarray(vectors[:, :, self.span])
        parts = [self.harmonics.adjoint([True], seed, _dual(own[: k + 1]))[0] for k, seed in enumerate(by_Y[::-1])]
        return sum(parts[1:], parts[0])


class LayerInputs(NamedTuple):
    """What a layer starts from, for all atoms and edges."""

    g: np.ndarray  # the radial functions
    h: np.ndarray  # the states
    sent: np.ndarray  # h W_send
    elements: np.ndarray | None = None  # (atoms,): the species, if the layer pools by element


class Intermediates(NamedTuple):
    """What a block's adjoint needs of its forward pass."""

    Y: np.ndarray
    X: np.ndarray
    A: np.ndarray
    Z: np.ndarray

    def for_fixed_weights(self) -> "Intermediates":
        """Return a copy without X and Z, which only the derivatives by the weights need."""
        return self._replace(X=self.X[:, :0].copy(), Z=self.Z[:, :0].copy())


def layer_forward(plan: LayerPlan, W: Weights, block: AtomBlock, given: LayerInputs, Y: np.ndarray) -> Intermediates:
    """Take a block through a layer up to Z. The caller applies the last linear map."""
    h, paths, program = given.h[:, :, block.atoms], plan.paths, plan.contraction.program
    X, Z = (aligned((len(h), routes.sources, *h.shape[2:]), h) for routes in (plan.receive, plan.update))
    states = h.shape[1]
    X[:, -states:] = Z[:, -states:] = h

    operands = Operands(W.radial, _dual(given.g), _dual(Y), _dual(given.sent))
    if given.elements is None:
        with Workspace(operands.h, block.longest * _columns(W), states * Y.shape[2]) as work:
            pool(_dual(X), paths, block.edges, operands, *work)
    else:
        operands = operands._replace(W=copied(W.radial[:, 0].swapaxes(0, 1)))
        with _element_workspace(W, block) as work:
            pool_by_element(X[0], paths, block.edges, operands, given.elements, ElementWork(*work))
    A = linear(X, W.receive, plan.receive)
    with Workspace(operands.h, program.size, A.shape[3] // lane_count(A.dtype)) as work:
        contraction(_dual(Z), plan.contraction, W.products, block.species, _dual(A), work)
    return Intermediates(Y, X, A, Z)


def _columns(W: Weights) -> int:
    """Return how many tiles the radial functions of one edge fill."""
    return W.radial[0].size // lane_count(W.radial.dtype)


def _element_workspace(W: Weights, block: AtomBlock) -> Workspace:
    """Return room for the arrays of an `ElementWork`."""
    (functions, _, degrees, channels), lanes = W.radial.shape, lane_count(W.radial.dtype)
    across, tiles = -(-functions // lanes), channels // lanes
    counts = block.longest * across, degrees**2 * across, degrees**2 * tiles, degrees**2 * tiles
    return Workspace(W.radial, *counts)


class LayerSums(NamedTuple):
    """The derivatives that one thread adds up. Those by the weights are empty unless they are wanted."""

    weights: Weights  # `radial` and `products` have the leading axis
    sent: np.ndarray


class BlockGradients(NamedTuple):
    """The derivatives by what belongs to a block alone. Those by Y are empty unless they are wanted."""

    h: np.ndarray
    Y: np.ndarray  # (harmonics, edges)


def layer_adjoint(
    plan: LayerPlan,
    W: Weights,
    transposed: Weights,
    block: AtomBlock,
    given: LayerInputs,
    kept: Intermediates,
    seed: np.ndarray,
    sums: LayerSums,
    by_g: np.ndarray,
) -> BlockGradients:
    """Return a block's own derivatives, given those by its new states in `seed`.

    It adds to `sums`, and to `by_g` (all edges, whole lanes of functions) unless that has no edges.
    """
    (Y, X, A, Z), by, program, states = kept, sums.weights, plan.contraction.program, given.h.shape[1]
    by_Z, by_A = linear_adjoint(seed, Z, transposed.update, plan.update, by.update), aligned(A.shape, A)
    tiles = A.shape[3] // lane_count(A.dtype)
    with Workspace(_dual(A), program.size, program.size, tiles, tiles) as work:
        contraction_adjoint(
            _dual(by.products), _dual(by_A), _dual(by_Z), plan.contraction, W.products, block.species, _dual(A), work
        )
    by_X = linear_adjoint(by_A, X, transposed.receive, plan.receive, by.receive)

    by_Y = np.zeros((len(A), Y.shape[2], Y.shape[1] if by_g.size else 0), A.dtype)
    by_operands = Operands(_dual(by.radial), _dual(by_g), _dual(by_Y), _dual(sums.sent))
    operands = Operands(W.radial, _dual(given.g), _dual(Y), _dual(given.sent))
    if given.elements is None:
        radial = block.longest * _columns(W)
        with Workspace(operands.h, radial, radial, tiles * states * Y.shape[2]) as work:
            pool_adjoint(by_operands, _dual(by_X), plan.paths, block.edges, operands, transposed.radial, work)
    elif by_g.size:
        operands = operands._replace(W=transposed.radial)
        with _element_workspace(W, block) as work:
            pool_by_element_adjoint(
                by_operands, by_X[0], plan.paths, block.edges, operands, given.elements, ElementWork(*work)
            )
    return BlockGradients(by_Z[:, -states:] + by_X[:, -states:], by_Y)
