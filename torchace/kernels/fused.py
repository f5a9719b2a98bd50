"""Prediction in one kernel, a tile of atoms at a time, as in the paper's section on gradients.

    A = Σ_j R Y        G = Σ c̃ Π A        ω = dE/dA        f_ji = Σ ω ∇(R Y)

Nothing is stored for an edge or an atom beyond its tile, so memory does not grow with the structure.
"""

from typing import Any, NamedTuple

import numpy as np

from .backend import kernel, step
from .bonds import GROUP, ROWS, Geometry, Shells, empty_shells, fill_shells
from .duals import Dual, add, clear
from .energy import Form, embed, repel
from .harmonics import harmonics, harmonics_adjoint
from .lanes import at, buffer, load, splat, store, zero
from .polynomial import Program, contract, contract_adjoint, multiply
from .radial import RadialForms, mix, primitives
from .tiles import gather, scatter


class Pooling(NamedTuple):
    """The tables for x[1 + term] = Σ_j R[radial[term]] Y[angular[run]]. In x, the centre's states follow the terms.

    The rows of Y are the harmonics, then the neighbour's states, and then the couplings of the two.
    """

    runs: np.ndarray  # (elements, 2): the range of runs of each neighbour element
    angular: np.ndarray  # (runs,)
    starts: np.ndarray  # (runs + 1,): in the terms
    radial: np.ndarray  # (terms,)
    own: np.ndarray  # rows of the states
    couplings: np.ndarray  # (entries, 3): Y[first] += value Y[second] Y[third]
    values: np.ndarray  # (entries,)
    rows: int  # of Y


class Centre(NamedTuple):
    """The tables and coefficients that the kernel needs for the atoms of one element."""

    cutoffs: np.ndarray  # (elements,)
    radial: RadialForms  # for each neighbour element
    recurrence: np.ndarray
    pooling: Pooling
    program: Program
    c: np.ndarray  # (terms,)
    outputs: int


class Sums(NamedTuple):
    """What one thread adds up. The derivatives are those of the energy, and have no rows unless they are wanted."""

    by_positions: np.ndarray  # (atoms, 3)
    by_strain: np.ndarray  # (structures, 3, 3)
    by_states: np.ndarray  # (states, atoms)
    shortest: np.ndarray  # (elements, elements): the squares of the shortest distances


class Work(NamedTuple):
    """One thread's scratch arrays for a tile of atoms, in rows of lanes."""

    shells: Shells
    R: np.ndarray  # the radial functions of each shell
    Y: np.ndarray  # the angular functions of GROUP shells
    dR: np.ndarray  # dR/dr of two shells
    dY: np.ndarray  # dE/dY of two shells
    x: np.ndarray  # the variables and nodes of the program
    omega: np.ndarray  # dE/dx
    subtotals: np.ndarray  # the sum of each row of the program
    G: np.ndarray  # the outputs
    seed: np.ndarray  # dE/dG
    vector: np.ndarray  # the force of one bond, and then the sums of force and virial


def work_for(centre: Centre, geometry: Geometry, gradient: bool) -> Work:
    """Allocate the scratch arrays for one element. Those of the adjoint pass are empty without `gradient`."""
    dtype, radial, angular = centre.c.dtype, sum(centre.radial.mixing.shape[1:]), centre.pooling.rows
    shells = empty_shells(geometry.bonds, len(centre.cutoffs), dtype)
    sizes = [(len(shells.neighbour) if gradient else GROUP) * radial, GROUP * angular, 2 * radial, 2 * angular]
    sizes += [centre.program.size, centre.program.size * gradient, len(centre.program.outer) * gradient]
    sizes += [centre.outputs, centre.outputs, 15]
    whole, ends = buffer(sum(sizes), dtype), np.cumsum(sizes).tolist()
    return Work._make([shells, *(whole[end - rows : end] for rows, end in zip(sizes, ends, strict=True))])


@kernel
def predict(
    G: np.ndarray,
    sums: Sums,
    seeds: np.ndarray,
    element: int,
    centre: Centre,
    energy: tuple[Form, Form],
    geometry: Geometry,
    S: np.ndarray,
    tiles: np.ndarray,
    work: Work,
) -> None:
    """Fill G (outputs, atoms) for some tiles of one element. With an embedding or a core, row 0 becomes the energy.

    The derivatives are those of that row, or of Σ seeds · G if there are any seeds.
    """
    (embedding, core), shells = energy, work.shells
    for atoms in tiles:
        fill_shells(shells, geometry, atoms, centre.cutoffs)
        for other, square in enumerate(shells.shortest):
            sums.shortest[element, other] = min(sums.shortest[element, other], square)
        _atomic_base(centre, S, atoms, work)
        multiply(centre.program, work.x)
        contract(centre.program, centre.c, work.x, work.G, work.subtotals)
        E, scale = repel(core, shells, embed(embedding, work.G, work.seed))
        store(work.G, 0, E)
        scatter(G, work.G, atoms)
        if len(sums.by_positions):
            for density in range(centre.outputs):
                store(work.seed, density, scale * load(work.seed, density))
            if len(seeds):
                gather(work.seed, seeds, atoms, 0.0)
            contract_adjoint(centre.program, centre.c, work.x, work.subtotals, work.seed, work.omega)
            _derivatives(sums, centre, geometry, S, atoms, work)


@step
def _atomic_base(centre: Centre, S: np.ndarray, atoms: np.ndarray, work: Work) -> None:
    """Fill the variables in `work.x` with the constant 1, the atomic base A, and the centres' own states."""
    pooling, shells, x = centre.pooling, work.shells, work.x
    mixtures, count = centre.radial.mixing.shape[1:]
    clear(x, 0, centre.program.variables)
    store(x, 0, zero(x) + 1)
    for element in range(len(centre.cutoffs)):
        for first in range(shells.starts[element], shells.starts[element + 1], GROUP):
            R = work.R[first * (mixtures + count) if len(work.omega) else 0 :]
            for k in range(GROUP):
                r = load(shells.bonds, (first + k) * ROWS)
                primitives(centre.radial.parameters[element], r, R[k * (mixtures + count) :], mixtures, count)
                _angular(centre, S, shells, first + k, work.Y[k * pooling.rows :])
            for k in range(GROUP):
                mix(centre.radial.mixing[element], R[k * (mixtures + count) :])
            _pool(pooling, element, R, mixtures + count, work.Y, x)
    for k, row in enumerate(pooling.own):
        gather(x[1 + len(pooling.radial) + k :], S[row : row + 1], atoms, 0.0)


@step
def _direction(shells: Shells, shell: int) -> Any:
    row = shell * ROWS
    return load(shells.bonds, row + 1), load(shells.bonds, row + 2), load(shells.bonds, row + 3)


@step
def _angular(centre: Centre, S: np.ndarray, shells: Shells, shell: int, Y: np.ndarray) -> None:
    """Fill Y for one shell with the harmonics, the neighbours' states, and the couplings of the two."""
    pooling, first_state = centre.pooling, len(centre.recurrence) ** 2
    harmonics(centre.recurrence, _direction(shells, shell), Y)
    for row in range(len(S)):
        for lane, neighbour in enumerate(shells.neighbour[shell]):
            Y[first_state + row, lane] = S[row, neighbour]
    clear(Y, first_state + len(S), pooling.rows)
    for k in range(len(pooling.values)):
        coupled, harmonic, state = pooling.couplings[k]
        add(Y, coupled, splat(pooling.values, k) * load(Y, harmonic) * load(Y, state))


@step
def _pool(pooling: Pooling, element: int, R: np.ndarray, rows: int, Y: np.ndarray, x: np.ndarray) -> None:
    """Add R Y to x for four shells at once, so that x is loaded and stored less often."""
    for run in range(pooling.runs[element, 0], pooling.runs[element, 1]):
        b, skip = at(pooling.angular, run), pooling.rows
        Y0, Y1, Y2, Y3 = load(Y, b), load(Y, b + skip), load(Y, b + 2 * skip), load(Y, b + 3 * skip)
        for term in range(at(pooling.starts, run), at(pooling.starts, run + 1)):
            a = at(pooling.radial, term)
            A = load(x, 1 + term) + load(R, a) * Y0 + load(R, a + rows) * Y1
            store(x, 1 + term, A + load(R, a + 2 * rows) * Y2 + load(R, a + 3 * rows) * Y3)


@step
def _derivatives(sums: Sums, centre: Centre, geometry: Geometry, S: np.ndarray, atoms: np.ndarray, work: Work) -> None:
    """Take ω = dE/dA back to the positions, the strain and the states, and add the results to `sums`."""
    pooling, shells, dY = centre.pooling, work.shells, work.dY
    mixtures, count = centre.radial.mixing.shape[1:]
    rows = mixtures + count
    clear(work.vector, 3, 15)
    for element in range(len(centre.cutoffs)):
        clear(dY, 0, 2 * pooling.rows)
        for first in range(shells.starts[element], shells.starts[element + 1], 2):
            for k in range(2):
                r, dR = Dual(load(shells.bonds, (first + k) * ROWS), zero(dY) + 1), work.dR[k * rows :]
                primitives(
                    centre.radial.parameters[element], r, Dual(work.R[(first + k) * rows :], dR), mixtures, count
                )
                _angular(centre, S, shells, first + k, work.Y[k * pooling.rows :])
            for k in range(2):
                mix(centre.radial.mixing[element], work.dR[k * rows :])
            for k, by_r in enumerate(_spread(pooling, element, work, work.R[first * rows :], rows)):
                shell, Y, seed = first + k, work.Y[k * pooling.rows :], dY[k * pooling.rows :]
                r, direction = load(shells.bonds, shell * ROWS), _direction(shells, shell)
                _uncouple(sums.by_states, centre, shells.neighbour[shell], Y, seed)
                across = harmonics_adjoint(centre.recurrence, r, direction, seed, zero(dY))
                along = by_r + load(shells.bonds, shell * ROWS + 4)
                _push(sums.by_positions, shells.neighbour[shell], r, direction, along, across, work.vector)
    for lane, atom in enumerate(atoms):
        if atom < 0:  # The padding of the last tile.
            continue
        for a in range(3):
            sums.by_positions[atom, a] -= work.vector[3 + a, lane]
            for b in range(3):
                sums.by_strain[geometry.batch[atom], a, b] += work.vector[6 + 3 * a + b, lane]
        for k in range(len(pooling.own)):
            sums.by_states[pooling.own[k], atom] += work.omega[1 + len(pooling.radial) + k, lane]


@step
def _spread(pooling: Pooling, element: int, work: Work, R: np.ndarray, rows: int) -> Any:
    """Put dE/dY = Σ ω R into `work.dY` and return dE/dr = Σ ω R' Y, for two shells at once."""
    by_r0 = by_r1 = zero(R)
    for run in range(pooling.runs[element, 0], pooling.runs[element, 1]):
        by_Y0 = by_Y1 = slope0 = slope1 = zero(R)
        for term in range(at(pooling.starts, run), at(pooling.starts, run + 1)):
            omega, a = load(work.omega, 1 + term), at(pooling.radial, term)
            by_Y0, by_Y1 = by_Y0 + omega * load(R, a), by_Y1 + omega * load(R, a + rows)
            slope0, slope1 = slope0 + omega * load(work.dR, a), slope1 + omega * load(work.dR, a + rows)
        b0, b1 = at(pooling.angular, run), at(pooling.angular, run) + pooling.rows
        store(work.dY, b0, by_Y0)
        store(work.dY, b1, by_Y1)
        by_r0, by_r1 = by_r0 + slope0 * load(work.Y, b0), by_r1 + slope1 * load(work.Y, b1)
    return by_r0, by_r1


@step
def _uncouple(by_states: np.ndarray, centre: Centre, neighbours: np.ndarray, Y: np.ndarray, dY: np.ndarray) -> None:
    """Pass the derivatives by the coupled rows of Y on to the harmonics and to the neighbours' states."""
    pooling = centre.pooling
    clear(dY, 0, len(centre.recurrence) ** 2 + len(by_states) if len(by_states) else 0)
    for k in range(len(pooling.values)):
        coupled, harmonic, state = pooling.couplings[k]
        weight = splat(pooling.values, k) * load(dY, coupled)
        add(dY, harmonic, weight * load(Y, state))
        add(dY, state, weight * load(Y, harmonic))
    for row in range(len(by_states)):
        for lane, neighbour in enumerate(neighbours):
            by_states[row, neighbour] += dY[len(centre.recurrence) ** 2 + row, lane]


@step
def _push(
    by_positions: np.ndarray, neighbours: np.ndarray, r: Any, direction: Any, by_r: Any, across: Any, sums: np.ndarray
) -> None:
    """Give the pair's gradient to the neighbours, and add it and its virial to the centres' sums."""
    for a in range(3):
        gradient = by_r * direction[a] + across[a]
        store(sums, a, gradient)
        add(sums, 3 + a, gradient)
        for b in range(3):
            add(sums, 6 + 3 * a + b, gradient * r * direction[b])
    for lane, neighbour in enumerate(neighbours):
        for a in range(3):
            by_positions[np.uint32(neighbour), a] += sums[a, lane]
