"""Starting points: each edge's relative pose in closed form, averaged over the graph."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.sync.problems import checks
from simsync_ros.sync.problems.problem import Solution
from simsync_ros.sync.search.manifold import Point, anchored, place
from simsync_ros.sync.search.newton import contract
from simsync_ros.sync.search.objective import MATRIX_ROUNDING, Objective
from simsync_ros.sync.sparse.cholesky import factorize
from simsync_ros.sync.sparse.elimination import Pattern, analyse

# Guessed scales and positions are kept within these, so that nothing overflows.
_SCALE_RANGE = 1e30
_FARTHEST = 1e50


def starting_point(objective: Objective, initial: Solution | None = None) -> Point:
    """Keep the nodes that `initial` has, in the anchor's frame, and place the others from them."""
    if initial is not None and len(initial.scales):
        guess = feasible_guess(objective, initial)
        return extend(objective, guess.scales, guess.rotations)
    point = extend(objective, np.ones(1), np.eye(objective.dimension)[None])
    return (
        point if objective.fixed_scale or objective.regularization else contract(objective, point)
    )


def extend(objective: Objective, scales: Array, rotations: Array) -> Point:
    """The point with these first nodes, and the others placed from them."""
    if len(scales) < objective.node_count:
        edges = _Frontier(objective, len(scales))
        if objective.fixed_scale:
            scales = np.ones(objective.node_count)
        else:
            scales = edges.scales(scales, objective.regularization)
        rotations = edges.rotations(rotations, scales)
    return place(objective, scales, rotations)


def average_scales(objective: Objective) -> Array:
    """The scales (N,) whose logarithms best fit the ratios of each edge's two spreads."""
    return _Frontier(objective, 1).scales(np.ones(1))


def feasible_guess(objective: Objective, initial: Solution) -> Solution:
    """The guess in the frame of its anchor, with exact rotations."""
    count, d = initial.translations.shape
    if count > objective.node_count or d != objective.dimension:
        raise InputError(
            f"the initial guess has {count} poses in {d}D, and the problem "
            f"{objective.node_count} in {objective.dimension}D"
        )
    if initial.scales.min() <= 0:
        raise InputError(f"the initial guess has a scale of {initial.scales.min():g}")
    rotations = initial.rotations
    if checks.rotation_defects(rotations).max() > checks.FEASIBILITY_TOLERANCE:
        rotations = nearest_rotation(rotations)
    with np.errstate(over="ignore", invalid="ignore"):
        scales = initial.scales / initial.scales[0]
        positions = (
            (initial.translations - initial.translations[0]) @ rotations[0] / initial.scales[0]
        )
    if objective.fixed_scale or scales.max() > _SCALE_RANGE:
        scales = np.ones(count)
    scales = np.maximum(scales, 1 / _SCALE_RANGE)
    return Solution(
        scales, anchored(rotations), np.nan_to_num(positions).clip(-_FARTHEST, _FARTHEST)
    )


class _Frontier:
    """The edges that touch a node from index `known` on, over which those nodes are averaged."""

    def __init__(self, objective: Objective, known: int) -> None:
        touching = np.maximum(*objective.edges.T) >= known
        self.count, self.known = objective.node_count - known, known
        self.edges = objective.edges[touching]
        self.rigid = objective.rigid[touching]
        self.shapes = objective.coefficients[touching, ..., :-1]
        self.spreads = np.where(self.rigid[:, None], (self.shapes**2).sum(axis=(2, 3)), 1.0)
        self.total_weights = objective.translation_weights[touching]
        self.pattern: Pattern = (
            objective.pattern if known == 1 else analyse(self.count, self.edges - known)
        )

    def scales(self, known: Array, regularization: float = 0.0) -> Array:
        ratios = 0.5 * np.log(self.spreads[:, 0] / self.spreads[:, 1])[:, None, None]
        ones, logs = np.ones_like(ratios), np.log(known)[:, None, None]
        # An edge's proper weight is its spread in the world, which needs a first guess of scale.
        rough = np.exp(self._average(logs, ones, ratios, self.total_weights)[:, 0, 0])
        rough = np.concatenate([known, rough])
        # Near s = 1 the penalty is 4 lambda log(s)^2. It stops the scales from drifting.
        fine = self._average(logs, ones, ratios, self._strengths(rough), 4 * regularization)
        return np.concatenate([known, np.exp(fine[:, 0, 0])])

    def rotations(self, known: Array, scales: Array) -> Array:
        relative = nearest_rotation(self.shapes[:, 0] @ self.shapes[:, 1].swapaxes(1, 2))
        chordal = self._average(known, relative, np.zeros_like(relative), self._strengths(scales))
        return np.concatenate([known, nearest_rotation(chordal)])

    def _strengths(self, scales: Array) -> Array:
        return (np.sqrt(self.spreads) * scales[self.edges]).prod(axis=1)

    def _average(
        self, known: Array, turns: Array, shifts: Array, weights: Array, prior: float = 0.0
    ) -> Array:
        """Least squares for the unknown V in V_j = V_i turn + shift; all are (., b, b).

        `prior` is the weight that draws each V to zero.
        """
        size, weights = turns.shape[1], (weights * self.rigid)[:, None, None]
        values = np.concatenate([known, np.zeros((self.count, size, size))])
        i, j = self.edges.T
        misfit = weights * (values[i] @ turns + shifts - values[j])
        pulls = np.concatenate([-misfit @ turns.swapaxes(1, 2), misfit]).reshape(-1, size * size)
        ends = np.concatenate([i, j])
        rhs = np.array([np.bincount(ends, pull)[self.known :] for pull in pulls.T])
        degrees = prior + np.bincount(ends, np.tile(weights.ravel(), 2))[self.known :]
        diagonal = (1 + MATRIX_ROUNDING) * degrees[:, None, None] * np.eye(size)
        factor = factorize(self.pattern, diagonal, -weights * turns)
        if factor is None:  # weights too far apart for floating point; any start will do
            return np.tile(known[-1], (self.count, 1, 1))
        return factor.solve(rhs.reshape(size, size, -1).swapaxes(1, 2)).swapaxes(0, 1)
