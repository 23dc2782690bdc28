"""Descent at one rank: corotational Gauss-Newton while that is brisk, then damped Newton.

Newton's Hessian is S projected on the tangent space. Damping blends it towards the plain
Gauss-Newton matrix, which is definite at every point and rank.
"""

import time

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.search.dual import faint, multipliers
from simsync_ros.sync.search.gauss_newton import corotational_factor
from simsync_ros.sync.search.manifold import Point, place, retract, tangent_basis
from simsync_ros.sync.search.objective import MATRIX_ROUNDING, Objective
from simsync_ros.sync.sparse.cholesky import Factor, factorize

_MAX_STEPS = 200
# Converged: a step promises less than this share of the cost, and turns or scales no node by more
# than `_SETTLED`. The second test is for nodes too light to show in the cost.
_CONVERGED = 1e-10
_CONVERGED_IF_FAINT = 1e-8  # faint nodes crawl, and the bound gives up on them anyway
_SETTLED = 1e-3
_MAX_IDLE_STEPS = 12
_FIRST_DAMPING, _LAST_DAMPING, _DAMPING_FACTOR = 1e-3, 1e12, 6.0
_HALVINGS = 30
# A factorisation is used again while each step promises less than this share of the one before.
_REUSE = 0.02
# The same for Gauss-Newton, which converges linearly anyway. If fresh factorisations do no better,
# Newton takes over.
_BRISK = 0.1


def minimize(objective: Objective, point: Point, deadline: float) -> Point:
    """Descend until converged or `time.monotonic()` passes the deadline."""
    factor, damping, promised, idle = None, 0.0, np.inf, 0
    # What the last corotational factor promised when it was fresh; 0 once Newton has taken over.
    # Where nothing holds the scales, they fade along the trajectory, and Newton is the quicker.
    held = objective.fixed_scale or objective.regularization
    brisk = np.inf if held and point.rank == objective.dimension else 0.0
    for iteration in range(_MAX_STEPS):
        if time.monotonic() > deadline:
            break
        basis = tangent_basis(objective, point)
        gradient = _gradient(objective, point, basis)
        step = None if factor is None else -factor.solve(gradient)
        reuse = _BRISK if brisk else _REUSE
        if step is None or -float(np.vdot(gradient, step)) > reuse * promised:
            del factor  # so that two are never held at once
            factor = corotational_factor(objective, point, basis) if brisk else None
            if factor is None:
                hessian, brisk = _Hessian(objective, point, basis), 0.0
                if iteration == 0:
                    # A fresh guess may have wild multipliers, which one Gauss-Newton step calms.
                    factor = hessian.factor(0.0) or hessian.factor(np.inf)
                else:
                    factor, damping = hessian.least_damped(damping)
            if factor is None:
                break
            step = -factor.solve(gradient)
            fresh = -float(np.vdot(gradient, step))
            brisk = fresh if fresh < _BRISK * brisk else 0.0
        promised = -float(np.vdot(gradient, step))
        if not np.isfinite(promised):
            break
        resolution = objective.resolution(point.scales)
        moved, length = _line_search(objective, point, step, promised)
        ignored = faint(objective, point)
        if (
            promised
            <= (_CONVERGED_IF_FAINT if ignored.any() else _CONVERGED) * point.cost + resolution
        ):
            idle += 1
            turn = np.abs(step[~ignored, : -point.rank]).max(initial=0)
            if turn < _SETTLED or idle > _MAX_IDLE_STEPS:
                return moved
        if length == 0:
            break
        if length == 1:
            damping /= _DAMPING_FACTOR
        elif damping > 1:  # Gauss-Newton overshoots too, so more damping would never end
            factor, damping = None, 0.0
        else:
            factor, damping = None, max(damping * _DAMPING_FACTOR**0.5, _FIRST_DAMPING)
        point = moved
    return point


def contract(objective: Objective, point: Point) -> Point:
    """The best unregularised scales for the point's rotations: a linear problem.

    They may fall by many orders of magnitude along a trajectory, which takes Newton many steps.
    """
    basis = tangent_basis(objective, point)[:, -1:].copy()
    factor = _Hessian(objective, point, basis).factor(np.inf)
    if factor is None:
        return point
    step = -factor.solve(_gradient(objective, point, basis))
    moved = place(objective, point.scales * np.abs(np.r_[1, 1 + step[:, 0]]), point.frames)
    return moved if moved.cost < point.cost else point


def _line_search(
    objective: Objective, point: Point, step: Array, promised: float
) -> tuple[Point, float]:
    floor = objective.resolution(point.scales)
    rounding = 1e-13 * point.cost + 1e-2 * np.sqrt(point.cost * floor) + floor
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        moved = retract(objective, point, length * step)
        if moved.cost <= point.cost - 0.1 * length * promised + rounding:
            return moved, length
    return point, 0.0


def _gradient(objective: Objective, point: Point, basis: Array) -> Array:
    """Half the gradient, (N - 1, q + r)."""
    turning = np.einsum("kqra,kra->kq", basis[1:], np.ascontiguousarray(point.product[1:, :, :-1]))
    if objective.regularization:
        scales = point.scales[1:]
        turning[:, -1] += 2 * objective.regularization * scales**2 * (scales - 1) * (scales + 1)
    return np.concatenate([turning, point.product[1:, :, -1]], axis=1)


class _Hessian:
    """Half the Hessian at a point, ready to be factored at any damping."""

    def __init__(self, objective: Objective, point: Point, basis: Array) -> None:
        self.objective, self.point, self.basis = objective, point, basis
        self.coupling = _project(basis, objective.edges, objective.blocks[1])
        self.multipliers = multipliers(objective, point)

    def factor(self, damping: float) -> Factor | None:
        """Zero damping gives Newton's matrix, and infinite damping that of Gauss-Newton."""
        objective, rank, scales = self.objective, self.point.rank, self.point.scales[1:]
        diagonal = objective.blocks[0][1:].copy()
        diagonal[:, :-1, :-1] += self.multipliers / (1 + damping)
        nodes = np.repeat(np.arange(1, objective.node_count), 2).reshape(-1, 2)
        blocks = _project(self.basis, nodes, diagonal)
        entries = blocks.reshape(len(blocks), -1)[:, :: blocks.shape[1] + 1]
        entries[:, -rank - 1] += 4 * objective.regularization * scales**4
        entries *= 1 + MATRIX_ROUNDING
        if rank > objective.dimension:  # the normal of coplanar points turns freely there
            entries[:, :-rank] += (MATRIX_ROUNDING * objective.stiffness[1:] * scales**2)[:, None]
        return factorize(objective.pattern, blocks, self.coupling)

    def least_damped(self, damping: float) -> tuple[Factor | None, float]:
        """The factor at the least damping, from the given one up, that makes it definite."""
        while (factor := self.factor(damping)) is None and damping < _LAST_DAMPING:
            damping = max(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        return factor, damping


@njit(cache=True, nogil=True)
def _project(basis: Array, pairs: Array, blocks: Array) -> Array:
    """tr(V_i B V_j^T) for every two tangent directions V of the nodes i, j that share block B."""
    _, count, rank, d = basis.shape
    projected = np.zeros((len(pairs), count + rank, count + rank))
    flat, carried = basis.reshape(len(basis), count, rank * d), np.empty(rank * d)
    for pair in range(len(pairs)):
        i, j, block, out = pairs[pair, 0], pairs[pair, 1], blocks[pair], projected[pair]
        for p in range(count):
            for row in range(rank):
                for b in range(d):
                    total = 0.0
                    for a in range(d):
                        total += basis[i, p, row, a] * block[a, b]
                    carried[row * d + b] = total
                right = below = 0.0
                for a in range(d):
                    right += basis[i, p, row, a] * block[a, d]
                    below += basis[j, p, row, a] * block[d, a]
                out[p, count + row], out[count + row, p] = right, below
            for q in range(count):
                total = 0.0
                for k in range(rank * d):
                    total += carried[k] * flat[j, q, k]
                out[p, q] = total
        for row in range(rank):
            out[count + row, count + row] = block[d, d]
    return projected
