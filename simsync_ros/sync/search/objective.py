"""The one form in which the solver sees similarity, rigid and pose-graph problems.

Node k is Z_k = [X_k, u_k], r x (d + 1), where X_k = s_k R_k and u_k is the world position of the
node's `origin`. The cost is tr(Z M Z^T) + lambda sum (s^2 - 1)^2. Cost and gradient come from
residuals. M serves only in matrices that are factored, where its rounding is allowed for.

Each edge is reduced by QR and not to a Gram matrix, and each node is centred on its points, so that
large weights and distant coordinates lose no digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.problems import checks
from simsync_ros.sync.problems.matches import MIN_MATCHES, Compressed, compress
from simsync_ros.sync.problems.pose_graph import PoseGraph
from simsync_ros.sync.problems.problem import Problem
from simsync_ros.sync.sparse.cholesky import Factor, factorize
from simsync_ros.sync.sparse.elimination import Pattern, analyse

EPSILON = float(np.finfo(float).eps)
# Share of its diagonal by which rounding may have changed a matrix that we assemble and factor.
MATRIX_ROUNDING = 64 * EPSILON
# 4 GB. A Hessian of poses has blocks of at most 7 x 7.
MAX_FACTOR_ENTRIES = 500_000_000
# Residuals below this share of an edge's extent count as zero.
_RESOLUTION = 1e-12
# Beyond these magnitudes squares could overflow or vanish, and a vanished cost certifies anything.
_SMALLEST, _LARGEST = 1e-100, 1e100


@dataclass(frozen=True, eq=False)
class Objective:
    """An edge costs |X_i A_i - X_j A_j|^2, with sqrt(tau) (u_i - u_j) added to the last column."""

    edges: Array  # (E, 2)
    coefficients: Array  # (E, 2, d, m) A_i and A_j
    translation_weights: Array  # (E,) tau
    rigid: Array  # (E,) whether the edge determines a relative pose
    origins: Array  # (N, d) the middle of each node's points, in its own frame
    regularization: float
    fixed_scale: bool

    @property
    def node_count(self) -> int:
        return self.origins.shape[0]

    @property
    def dimension(self) -> int:
        return self.origins.shape[1]

    @cached_property
    def pattern(self) -> Pattern:
        """Of every matrix over the nodes but the anchor."""
        return analyse(self.node_count - 1, self.edges - 1, MAX_FACTOR_ENTRIES // 7**2)

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """M: its diagonal (N, d + 1, d + 1) and the block at each edge (E, d + 1, d + 1)."""
        size = self.dimension + 1
        diagonal = np.zeros((self.node_count, size, size))
        coupling = np.empty((len(self.edges), size, size))
        _gram(self.edges, self.coefficients, self.translation_weights, diagonal, coupling)
        return diagonal, coupling

    @cached_property
    def stiffness(self) -> Array:
        """The trace (N,) of each node's rotation block of M."""
        return np.einsum("kaa->k", self.blocks[0][:, :-1, :-1])

    @cached_property
    def laplacian(self) -> Factor | None:
        """The translations' part of M, factored."""
        diagonal, coupling = (block[:, -1:, -1:] for block in self.blocks)
        return factorize(self.pattern, diagonal[1:] * (1 + MATRIX_ROUNDING), coupling)

    @cached_property
    def _resolutions(self) -> Array:
        remoteness = self.blocks[0][:, -1, -1] * (self.origins**2).sum(axis=1)
        return _RESOLUTION**2 * self.stiffness + (4 * EPSILON) ** 2 * remoteness

    def resolution(self, scales: Array) -> float:
        """The cost that rounding alone may leave. No solution can inflate it."""
        return float(self._resolutions @ np.minimum(scales, 1) ** 2)

    def evaluate(self, poses: Array) -> tuple[float, Array]:
        """tr(Z M Z^T) and Z M, for Z as (N, r, d + 1)."""
        product = np.zeros(poses.shape)
        cost = _evaluate(self.edges, self.coefficients, self.translation_weights, poses, product)
        return cost, product

    def penalty(self, scales: Array) -> float:
        """The regularisation term."""
        excess = (scales - 1) * (scales + 1)
        return self.regularization * float(excess @ excess) if self.regularization else 0.0

    def settle(self, poses: Array) -> None:
        """Move the translations of Z (N, r, d + 1), in place, to the best for its X."""
        if self.laplacian is not None:
            pull = np.zeros((poses.shape[1], len(poses), 1))
            _pull(self.edges, self.coefficients, self.translation_weights, poses, pull)
            poses[1:, :, -1] -= self.laplacian.solve(pull[:, 1:])[..., 0].T


def build_objective(problem: Problem | PoseGraph) -> Objective:
    """Reduce a problem, or raise a DegenerateError that says why it has no unique solution."""
    if isinstance(problem, PoseGraph):
        return _in_range(_of_graph(problem))
    weight = 0.0 if problem.fixed_scale else problem.regularization
    edges, coefficients = np.zeros((0, 2), np.int64), np.zeros((0, 2, 3, 7))
    empty = Objective(
        edges,
        coefficients,
        np.zeros(0),
        np.zeros(0, bool),
        np.zeros((0, 3)),
        weight,
        problem.fixed_scale,
    )
    return with_matches(empty, problem)


def with_matches(objective: Objective, added: Problem) -> Objective:
    """The objective with a problem's edges appended. They may bring new nodes."""
    matches = compress(added.offsets, added.points_i, added.points_j, added.weights)
    _require_determined(added, matches)
    edges = np.concatenate([objective.edges, added.edges])
    rigid = np.concatenate([objective.rigid, matches.rigid()])
    checks.require_connected(edges, rigid, "weight on too few or collinear points")
    tau = matches.total_weight
    with np.errstate(over="ignore", invalid="ignore"):
        new_origins = _centroids(added.edges, matches, objective.node_count)
        origins = np.concatenate([objective.origins, new_origins])
        levers = matches.pivot - origins.take(added.edges, axis=0) + matches.offset
        levers *= np.sqrt(tau)[:, None, None]
    coefficients = np.concatenate([matches.shape, levers[..., None]], axis=3)
    return _in_range(
        replace(
            objective,
            edges=edges,
            coefficients=np.concatenate([objective.coefficients, coefficients]),
            translation_weights=np.concatenate([objective.translation_weights, tau]),
            rigid=rigid,
            origins=origins,
        )
    )


def _centroids(edges: Array, matches: Compressed, first_node: int) -> Array:
    ends, weights = edges.ravel(), np.repeat(matches.total_weight, 2)
    centroids = (matches.pivot + matches.offset).reshape(-1, 3)
    moments = np.column_stack([np.bincount(ends, weights * axis) for axis in centroids.T])
    return moments[first_node:] / np.bincount(ends, weights)[first_node:, None]


def _in_range(objective: Objective) -> Objective:
    for magnitudes in objective.stiffness, objective.blocks[0][:, -1, -1]:
        _require_in_range(magnitudes)
    _require_in_range(np.array([1 + objective.regularization]))
    return objective


def _require_in_range(magnitudes: Array) -> None:
    if not _SMALLEST < magnitudes.max() < _LARGEST:
        raise InputError(
            f"weights, coordinates or lambda give terms of {magnitudes.max():g}, outside "
            f"{_SMALLEST:g} to {_LARGEST:g}; change their unit"
        )


def _of_graph(graph: PoseGraph) -> Objective:
    d, kappa, tau = graph.dimension, graph.rotation_weights, graph.translation_weights
    rigid = (kappa > 0) & (tau > 0)
    checks.require_connected(graph.edges, rigid, "zero weight")
    coefficients = np.zeros((len(kappa), 2, d, d + 1))
    coefficients[:, 0, :, :d] = np.sqrt(kappa)[:, None, None] * graph.rotations
    coefficients[:, 1, :, :d] = np.sqrt(kappa)[:, None, None] * np.eye(d)
    with np.errstate(over="ignore"):
        coefficients[:, 0, :, d] = np.sqrt(tau)[:, None] * graph.translations
    origins = np.zeros((graph.node_count, d))
    return Objective(graph.edges, coefficients, tau, rigid, origins, 0.0, True)


def _require_determined(problem: Problem, matches: Compressed) -> None:
    """Every edge must have a pose in its points. Weights may then switch off redundant edges."""
    counts, rigid = np.diff(problem.offsets), matches.rigid()

    def name(edge: np.integer) -> str:
        return f"edge {edge} (nodes {problem.edges[edge, 0]} and {problem.edges[edge, 1]})"

    if counts.min() < MIN_MATCHES:
        raise DegenerateError(
            f"{name(counts.argmin())} has too few points: {counts.min()}, and needs {MIN_MATCHES}"
        )
    if not matches.spread.max() < _LARGEST:
        _require_in_range(matches.spread)
    if not rigid.all():
        ones = np.ones(len(problem.weights))
        spanning = (
            rigid | compress(problem.offsets, problem.points_i, problem.points_j, ones).rigid()
        )
        if not spanning.all():
            raise DegenerateError(f"the points of {name(spanning.argmin())} are collinear")


@njit(cache=True, nogil=True)
def _gram(edges: Array, coefficients: Array, tau: Array, diagonal: Array, coupling: Array) -> None:
    _, _, d, m = coefficients.shape
    for edge in range(len(edges)):
        i, j, root = edges[edge, 0], edges[edge, 1], np.sqrt(tau[edge])
        first, second = coefficients[edge, 0], coefficients[edge, 1]
        for a in range(d):
            for b in range(d):
                ii = ij = jj = 0.0
                for c in range(m):
                    ii += first[a, c] * first[b, c]
                    ij += first[a, c] * second[b, c]
                    jj += second[a, c] * second[b, c]
                diagonal[i, a, b] += ii
                diagonal[j, a, b] += jj
                coupling[edge, a, b] = -ij
            lever_i, lever_j = root * first[a, m - 1], root * second[a, m - 1]
            diagonal[i, a, d] = diagonal[i, d, a] = diagonal[i, a, d] + lever_i
            diagonal[j, a, d] = diagonal[j, d, a] = diagonal[j, a, d] + lever_j
            coupling[edge, a, d], coupling[edge, d, a] = -lever_i, -lever_j
        diagonal[i, d, d] += tau[edge]
        diagonal[j, d, d] += tau[edge]
        coupling[edge, d, d] = -tau[edge]


@njit(cache=True, nogil=True)
def _evaluate(edges: Array, coefficients: Array, tau: Array, poses: Array, product: Array) -> float:
    _, _, d, m = coefficients.shape
    cost, last = 0.0, m - 1
    for edge in range(len(edges)):
        i, j, root = edges[edge, 0], edges[edge, 1], np.sqrt(tau[edge])
        first, second, term = coefficients[edge, 0], coefficients[edge, 1], 0.0
        for row in range(poses.shape[1]):
            # Written out, a row stays in registers. z is 0 in 2D.
            xi, yi, zi = poses[i, row, 0], poses[i, row, 1], poses[i, row, 2] if d == 3 else 0.0
            xj, yj, zj = poses[j, row, 0], poses[j, row, 1], poses[j, row, 2] if d == 3 else 0.0
            gxi = gyi = gzi = gxj = gyj = gzj = residual = 0.0
            for c in range(m):
                ax, ay, az = first[0, c], first[1, c], first[d - 1, c]
                bx, by, bz = second[0, c], second[1, c], second[d - 1, c]
                residual = (xi * ax + yi * ay + zi * az) - (xj * bx + yj * by + zj * bz)
                if c == last:
                    residual += root * (poses[i, row, d] - poses[j, row, d])
                term += residual * residual
                gxi, gyi, gzi = gxi + residual * ax, gyi + residual * ay, gzi + residual * az
                gxj, gyj, gzj = gxj + residual * bx, gyj + residual * by, gzj + residual * bz
            for a in range(d):
                product[i, row, a] += (gxi, gyi, gzi)[a]
                product[j, row, a] -= (gxj, gyj, gzj)[a]
            product[i, row, d] += root * residual
            product[j, row, d] -= root * residual
        cost += term
    return cost


@njit(cache=True, nogil=True)
def _pull(edges: Array, coefficients: Array, tau: Array, poses: Array, pull: Array) -> None:
    """Only the translations' columns of Z M, as (r, N, 1)."""
    _, _, d, m = coefficients.shape
    for edge in range(len(edges)):
        i, j, root = edges[edge, 0], edges[edge, 1], np.sqrt(tau[edge])
        for row in range(poses.shape[1]):
            residual = root * (poses[i, row, d] - poses[j, row, d])
            for a in range(d):
                residual += poses[i, row, a] * coefficients[edge, 0, a, m - 1]
                residual -= poses[j, row, a] * coefficients[edge, 1, a, m - 1]
            pull[row, i, 0] += root * residual
            pull[row, j, 0] -= root * residual
