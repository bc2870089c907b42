"""Solves the local block of the Gauss-Newton equations, in the way that suits its shape.

Small and narrow problems get a banded Cholesky factorisation. Wide ones get conjugate gradients,
whose cost is linear in the measurements.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from snl_registration.leastsquares.factor import Unknowns, Weighted
from snl_registration.leastsquares.normal_equations import coupled_nodes, information, jacobian
from snl_registration.numerics.arrays import Floats, Ints, inverse
from snl_registration.numerics.geometry import compact_groups, rigid_modes
from snl_registration.numerics.linear import Solver, conjugate_gradients, factorise, plus_diagonal

# Takes the factors and what to add to the diagonal, and returns a solver for (n, width) arrays.
Factoriser = Callable[[Sequence[Weighted], Floats], Solver]

# Below this many nodes, reordering them costs more than it saves.
REORDERED_NODES = 80
# Conjugate gradients take about as long as this many flops of factorisation for each link.
FLOPS_PER_LINK = 2000.0
# A factorisation of this many flops is always worth its exactness.
CHEAP_FLOPS = 5e7
# Nodes that move as one rigid piece in the preconditioner's coarse level.
PIECE_NODES = 40
# Gauss-Newton needs no exact step. This is the residual's share that may remain.
TOLERANCE = 0.02
MOST_ITERATIONS = 150


def sparse_solver(
    factors: Sequence[Weighted], unknowns: Unknowns, points: Floats | None
) -> Factoriser:
    """For factors that keep touching the same nodes, whatever their values.

    `points` are the first local unknowns, if those are positions. Without them the solver is exact.
    """
    count, pairs = len(unknowns.free), coupled_nodes(factors, unknowns)
    order = np.arange(count)
    if count > REORDERED_NODES:
        graph = sp.csr_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
        order = reverse_cuthill_mckee(graph)
    order = order[unknowns.moving[order]]
    place = np.full(count, -1)
    place[order] = np.arange(len(order))
    first, second = place[pairs]
    reach = int((np.abs(first - second) * ((first >= 0) & (second >= 0))).max(initial=0)) + 1
    flops = len(order) * float(reach) ** 2 * unknowns.free.shape[1] ** 3
    if points is None or flops <= CHEAP_FLOPS + FLOPS_PER_LINK * pairs.shape[1]:
        return _Banded(unknowns, order, place, reach)
    return _TwoLevel(unknowns, points)


class _Banded:
    def __init__(self, unknowns: Unknowns, order: Ints, place: Ints, reach: int):
        width = unknowns.free.shape[1]
        self._unknowns, self._order, self._place = unknowns, order, place
        self._shape = (len(order) * width, reach * width)  # LAPACK's lower band, transposed
        self._slots: Ints | None = None

    def __call__(self, factors: Sequence[Weighted], damping: Floats) -> Solver:
        order, free = self._order, self._unknowns.free[self._order]
        if not len(order):
            return np.zeros_like
        band, width = self._between_nodes(factors), free.shape[1]
        blocks = information(factors, self._unknowns)[order]
        for row in range(width):
            for column in range(row + 1):
                band[column::width, row - column] += blocks[:, row, column]
        band[:, 0] = np.where(free, band[:, 0].reshape(free.shape) + damping[order], 1e100).ravel()
        factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the normal equations need more damping")

        def solve(right: Floats) -> Floats:
            step = np.zeros(right.shape)
            found = lapack.dpbtrs(factor, right[order].ravel(), lower=True)[0]
            step[order] = found.reshape(free.shape) * free
            return step

        return solve

    def _between_nodes(self, factors: Sequence[Weighted]) -> Floats:
        entries, ends = [np.zeros(0)], []
        for factor in factors:
            stencil = factor.stencil(self._unknowns.local)
            for k, (rows, slopes) in enumerate(stencil):
                for others, their_slopes in stencil[:k]:
                    entries.append(((slopes * factor.weights)[:, None] * their_slopes).ravel())
                    ends.append((rows, others))
        if self._slots is None:
            self._slots = np.concatenate([np.zeros(0, np.intp), *(self._find(*e) for e in ends)])
        size = self._shape[0] * self._shape[1]
        band = np.bincount(self._slots, np.concatenate(entries), size + 1).astype(float, copy=False)
        band[: size : self._shape[1]] *= 2  # a node paired with itself has both halves there
        return band[:size].reshape(self._shape)

    def _find(self, rows: Ints, others: Ints) -> Ints:
        """Where each entry of the pairs' blocks lies in the band; beyond it for held nodes."""
        width = self._unknowns.free.shape[1]
        first = (self._place[rows] * width + np.arange(width)[:, None])[:, None]
        second = self._place[others] * width + np.arange(width)[:, None]
        low = np.minimum(first, second)
        slots = low * self._shape[1] + np.abs(first - second)
        return np.where(low < 0, self._shape[0] * self._shape[1], slots).ravel()


class _TwoLevel:
    """Conjugate gradients, preconditioned by each node alone and by rigid pieces of many."""

    def __init__(self, unknowns: Unknowns, points: Floats):
        self._unknowns, self._points = unknowns, points
        self._coarse: Solver | None = None
        self._strength = 1.0  # the matrix's trace when the coarse level was built
        self._expected = MOST_ITERATIONS

    def __call__(self, factors: Sequence[Weighted], damping: Floats) -> Solver:
        free, eye = self._unknowns.free, np.eye(self._unknowns.free.shape[1])
        strains, diagonal = jacobian(factors, self._unknowns), (damping * free).ravel()
        blocks, transposed = information(factors, self._unknowns), strains.T
        both, strength = free[:, :, None] & free[:, None, :], float(np.einsum("nii", blocks).sum())
        smoother = _block_diagonal(
            inverse(blocks * both + np.where(free, damping, 1)[..., None] * eye) * both
        )
        if self._coarse is None:
            self._coarse, self._strength = self._coarse_level(strains, diagonal), strength
            self._expected = MOST_ITERATIONS
        coarse, ratio = self._coarse, self._strength / strength

        def solve(right: Floats) -> Floats:
            step, iterations = conjugate_gradients(
                lambda x: transposed @ (strains @ x) + diagonal * x,
                lambda r: smoother @ r + ratio * coarse(r),
                right.ravel(),
                TOLERANCE,
                MOST_ITERATIONS,
            )
            if iterations > 2 * self._expected + 20:  # the coarse level has gone stale
                self._coarse = None
            self._expected = min(self._expected, iterations)
            return step.reshape(right.shape)

        return solve

    def _coarse_level(self, strains: sp.csr_matrix, damping: Floats) -> Solver:
        free, points, pieces = (
            self._unknowns.free,
            self._points,
            compact_groups(self._points, 1.4 * PIECE_NODES),
        )
        centres = np.array([np.bincount(pieces, axis) for axis in points.T]) / np.bincount(pieces)
        modes = rigid_modes(points - centres.T[pieces])
        modes = (
            np.pad(modes, ((0, 0), (0, free.shape[1] - points.shape[1]), (0, 0))) * free[..., None]
        )
        ways = modes.shape[2]
        columns = np.broadcast_to(pieces[:, None, None] * ways + np.arange(ways), modes.shape)
        lift = sp.csr_matrix((modes.ravel(), columns.ravel(), np.arange(free.size + 1) * ways))
        strain = strains @ lift
        matrix = strain.T @ strain + lift.T @ sp.diags(damping) @ lift
        diagonal = matrix.diagonal()
        solve = factorise(plus_diagonal(matrix, 1e-9 * diagonal + 1e-12 * diagonal.mean()))
        lower = lift.T.tocsr()
        return lambda residual: lift @ solve(lower @ residual)


def _block_diagonal(blocks: Floats) -> sp.csr_matrix:
    count = len(blocks)
    return sp.bsr_matrix((blocks, np.arange(count), np.arange(count + 1))).tocsr()
