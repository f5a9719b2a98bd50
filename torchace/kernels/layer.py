"""One layer with channels and its adjoint, for a block of atoms, as a sequence of kernels.

    X = [pool(sent), h]        A = X W_receive        Z = [contraction(A), h]        h' = Z W_update

Arrays that depend on the structure have a leading axis of their values and, for second derivatives, their slopes.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .alike import Room, pool_alike, pool_alike_adjoint
from .backend import kernel
from .duals import Dual
from .harmonics import Harmonics
from .lanes import BYTES, lane_count
from .matrices import mix, mix_by_weights
from .messages import Edges, Operands, Paths, pool, pool_adjoint
from .products import Contraction, contraction, contraction_adjoint
from .tiles import workspace


def aligned(shape: Sequence[int], like: np.ndarray, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Starting on a cache line, and by default not initialised."""
    raw = allocate(prod(shape) * like.itemsize + BYTES, np.uint8)
    return np.ndarray(shape, like.dtype, raw, _misalignment(raw))


@kernel
def _misalignment(raw: np.ndarray) -> np.int64:
    """NumPy would take several times as long to tell an address."""
    return -np.int64(raw.ctypes.data) % BYTES


def zeros(shape: Sequence[int], like: np.ndarray) -> np.ndarray:
    return aligned(shape, like, np.zeros)


def copied(x: np.ndarray) -> np.ndarray:
    """Contiguous and aligned."""
    out = aligned(x.shape, x)
    out[...] = x
    return out


def _dual(x: np.ndarray) -> Any:
    return x[0] if len(x) == 1 else Dual(x[0], x[1])


class Routes(NamedTuple):
    """Of a linear map between irreps."""

    forward: np.ndarray  # (matrices, 3): the first row of the source and of the target, and how many there are
    backward: np.ndarray  # with source and target exchanged
    sources: int
    targets: int


def linear(x: np.ndarray, W: np.ndarray, routes: Routes) -> np.ndarray:
    out = zeros((len(x), routes.targets, *x.shape[2:]), x)
    for part in range(len(x)):
        mix(out[part], x[part], W, routes.forward)
    return out


def linear_adjoint(
    seed: np.ndarray, x: np.ndarray, transposed: np.ndarray, routes: Routes, by_W: np.ndarray
) -> np.ndarray:
    """The derivative by x. That by the weights, or else its slope, is added to `by_W` unless that is empty."""
    out = zeros((len(seed), routes.sources, *seed.shape[2:]), seed)
    for part in range(len(seed)):
        mix(out[part], seed[part], transposed, routes.backward)
        if len(by_W):
            mix_by_weights(by_W, x[-1 - part], seed[part], routes.forward)
    return out


class Plan(NamedTuple):
    """The tables of a layer."""

    send: Routes
    paths: Paths
    receive: Routes
    contraction: Contraction
    update: Routes


class Weights(NamedTuple):
    """With whole lanes of channels."""

    send: Any  # (matrices, channels, channels), like receive and update
    radial: Any  # (functions, irreps, degrees, channels)
    receive: Any
    products: Any  # (elements, functions, channels)
    update: Any

    def transposed(self) -> "Weights":
        """For the adjoint. The radial weights become (columns, whole lanes of functions)."""
        functions = len(self.radial)
        radial = zeros((self.radial[0].size, functions + -functions % lane_count(self.radial.dtype)), self.radial)
        radial[:, :functions] = self.radial.reshape(functions, -1).T
        return Weights(copied(self.send.mT), radial, copied(self.receive.mT), None, copied(self.update.mT))


class Block:
    """Some atoms in a row, with their edges."""

    def __init__(self, atoms: slice, edges: Edges, species: np.ndarray, harmonics: Harmonics) -> None:
        self.atoms, self.species, self.harmonics = atoms, species[atoms], harmonics
        self.edges = Edges(edges.starts[atoms.start : atoms.stop + 1], edges.neighbour)
        self.span = slice(self.edges.starts[0], self.edges.starts[-1])
        most = int((self.edges.starts[1:] - self.edges.starts[:-1]).max())
        self.longest = most + -most % 16  # Rounded up, so that blocks share their work space.

    def angular(self, vectors: np.ndarray) -> np.ndarray:
        """Y of its edges, as (edges, harmonics)."""
        own = np.ascontiguousarray(vectors[:, :, self.span])
        parts = [self.harmonics.forward(_dual(own[: order + 1])) for order in range(len(own))]
        return np.ascontiguousarray(np.array(parts).mT)

    def angular_adjoint(self, by_Y: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The derivative by its edges' vectors, or else its slope."""
        own = np.ascontiguousarray(vectors[:, :, self.span])
        parts = [self.harmonics.adjoint([True], seed, _dual(own[: k + 1]))[0] for k, seed in enumerate(by_Y[::-1])]
        return sum(parts[1:], parts[0])


class Inputs(NamedTuple):
    """Of a layer, for all atoms and edges."""

    g: np.ndarray
    h: np.ndarray
    sent: np.ndarray  # h W_send
    elements: np.ndarray | None = None  # if it is pooled as in `alike`


class Steps(NamedTuple):
    """What a block's adjoint needs of its forward pass."""

    Y: np.ndarray
    X: np.ndarray
    A: np.ndarray
    Z: np.ndarray

    def for_fixed_weights(self) -> "Steps":
        """Without what only the derivatives by the weights need."""
        return self._replace(X=self.X[:, :0].copy(), Z=self.Z[:, :0].copy())


def steps(plan: Plan, W: Weights, block: Block, given: Inputs, Y: np.ndarray) -> Steps:
    h, paths, program = given.h[:, :, block.atoms], plan.paths, plan.contraction.program
    X, Z = (aligned((len(h), routes.sources, *h.shape[2:]), h) for routes in (plan.receive, plan.update))
    states = h.shape[1]
    X[:, -states:] = Z[:, -states:] = h

    operands = Operands(W.radial, _dual(given.g), _dual(Y), _dual(given.sent))
    if given.elements is None:
        work = workspace(operands.h, block.longest * _columns(W), states * Y.shape[2])
        pool(_dual(X), paths, block.edges, operands, *work)
    else:
        operands = operands._replace(W=copied(W.radial[:, 0].swapaxes(0, 1)))
        pool_alike(X[0], paths, block.edges, operands, given.elements, _room(W, block))
    A = linear(X, W.receive, plan.receive)
    work = workspace(operands.h, program.size, A.shape[3] // lane_count(A.dtype))
    contraction(_dual(Z), plan.contraction, W.products, block.species, _dual(A), work)
    return Steps(Y, X, A, Z)


def _columns(W: Weights) -> int:
    """Of an edge's radial functions, in tiles."""
    return W.radial[0].size // lane_count(W.radial.dtype)


def _room(W: Weights, block: Block) -> Room:
    (functions, _, degrees, channels), lanes = W.radial.shape, lane_count(W.radial.dtype)
    across, tiles = -(-functions // lanes), channels // lanes
    counts = block.longest * across, degrees**2 * across, degrees**2 * tiles, degrees**2 * tiles
    return Room._make(workspace(W.radial, *counts))


class Sums(NamedTuple):
    """The derivatives that one thread adds up. Those by the weights are empty unless they are wanted."""

    weights: Weights  # `radial` and `products` have the leading axis
    sent: np.ndarray


class Adjoints(NamedTuple):
    """The derivatives by what belongs to a block alone. Those by Y are empty unless they are wanted."""

    h: np.ndarray
    Y: np.ndarray  # (harmonics, edges)


def steps_adjoint(
    plan: Plan,
    W: Weights,
    transposed: Weights,
    block: Block,
    given: Inputs,
    kept: Steps,
    seed: np.ndarray,
    sums: Sums,
    by_g: np.ndarray,
) -> Adjoints:
    """It adds to `sums`, and to `by_g` (all edges, whole lanes of functions) unless that has no edges."""
    (Y, X, A, Z), by, program, states = kept, sums.weights, plan.contraction.program, given.h.shape[1]
    by_Z, by_A = linear_adjoint(seed, Z, transposed.update, plan.update, by.update), aligned(A.shape, A)
    tiles = A.shape[3] // lane_count(A.dtype)
    work = workspace(_dual(A), program.size, program.size, tiles, tiles)
    contraction_adjoint(
        _dual(by.products), _dual(by_A), _dual(by_Z), plan.contraction, W.products, block.species, _dual(A), work
    )
    by_X = linear_adjoint(by_A, X, transposed.receive, plan.receive, by.receive)

    by_Y = np.zeros((len(A), Y.shape[2], Y.shape[1] if by_g.size else 0), A.dtype)
    by_operands = Operands(_dual(by.radial), _dual(by_g), _dual(by_Y), _dual(sums.sent))
    operands = Operands(W.radial, _dual(given.g), _dual(Y), _dual(given.sent))
    if given.elements is None:
        radial = block.longest * _columns(W)
        work = workspace(operands.h, radial, radial, tiles * states * Y.shape[2])
        pool_adjoint(by_operands, _dual(by_X), plan.paths, block.edges, operands, transposed.radial, work)
    elif by_g.size:
        operands = operands._replace(W=transposed.radial)
        pool_alike_adjoint(by_operands, by_X[0], plan.paths, block.edges, operands, given.elements, _room(W, block))
    return Adjoints(by_Z[:, -states:] + by_X[:, -states:], by_Y)
