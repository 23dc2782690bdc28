"""The paper's dense semidefinite program in cvxpy with Clarabel.

It is written from the paper's equations and shares no arithmetic with the sparse solver, so that
each can check the other.
"""

import time
import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.sync.problems.pose_graph import PoseGraph, as_problem
from simsync_ros.sync.problems.problem import Problem, Solution
from simsync_ros.sync.search.certificate import suboptimality
from simsync_ros.sync.search.objective import build_objective
from simsync_ros.sync.solver import SolverOptions, SyncResult, synchronize, verify

# Clarabel's memory grows with the fourth power of the poses, and its time with the sixth.
MAX_POSES = 50


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The SDP's optimum, as accurate as Clarabel is, and the poses rounded from it."""

    value: float  # f* of (16) or (22)
    solution: Solution
    cost: float

    @property
    def suboptimality(self) -> float:
        """Eta (18)."""
        return suboptimality(self.cost, self.value)


def solve_relaxation(problem: Problem) -> Relaxation:
    """Solve (22), round by (19) to (21), and recover the translations by (12)."""
    build_objective(problem)  # names a degenerate problem
    if problem.node_count > MAX_POSES:
        raise InputError(
            f"the SDP solver's limit is {MAX_POSES} poses, got {problem.node_count}; "
            "use the sparse solver"
        )
    reduced, to_translations = _eliminate_translations(problem)
    value, gram = _solve_sdp(reduced, problem.regularization, problem.fixed_scale)
    scales, rotations = _round(gram, problem.fixed_scale)
    scaled = np.hstack(list(scales[:, None, None] * rotations))
    solution = Solution(scales, rotations, to_translations @ scaled.T)
    cost = problem.weights @ problem.residuals(solution) ** 2
    cost += problem.regularization * ((scales**2 - 1) ** 2).sum()
    return Relaxation(value, solution, float(cost))


def synchronize_dense(
    problem: Problem | PoseGraph, options: SolverOptions
) -> tuple[SyncResult, Relaxation]:
    """The SDP's poses, polished and judged like any others: its own value is no proven bound."""
    began = time.monotonic()
    relaxation = solve_relaxation(problem if isinstance(problem, Problem) else as_problem(problem))
    start, d = relaxation.solution, 3 if isinstance(problem, Problem) else problem.dimension
    start = Solution(start.scales, start.rotations[:, :d, :d], start.translations[:, :d])
    solution = synchronize(problem, start, replace(options, max_rank=0)).solution
    certificate = verify(problem, solution, options)
    certificate = replace(certificate, solve_seconds=time.monotonic() - began)
    return SyncResult(solution, certificate), relaxation


def _eliminate_translations(problem: Problem) -> tuple[Array, Array]:
    """Q of (10) and A of (11)."""
    count = problem.node_count
    whole = np.zeros((4 * count, 4 * count))
    for edge, (i, j) in enumerate(problem.edges):
        rows = problem.rows(edge)
        ones = np.ones((rows.stop - rows.start, 1))
        terms = np.hstack([problem.points_i[rows], -problem.points_j[rows], ones, -ones])
        where = np.r_[3 * i : 3 * i + 3, 3 * j : 3 * j + 3, 3 * count + i, 3 * count + j]
        whole[np.ix_(where, where)] += (terms.T * problem.weights[rows]) @ terms
    split = 3 * count
    q2, v, q1 = whole[:split, :split], whole[:split, split:], whole[split:, split:]
    a = np.vstack([np.zeros(split), -np.linalg.solve(q1[1:, 1:], v[:, 1:].T)])
    q = q2 + v @ a
    return (q + q.T) / 2, a


def _solve_sdp(q: Array, regularization: float, fixed_scale: bool) -> tuple[float, Array]:
    size = len(q)
    gram = cp.Variable((size, size), PSD=True)
    first = np.arange(0, size, 3)
    squared_scales = gram[first, first]
    constraints = [gram[first + a, first + b] == 0 for a, b in ((0, 1), (0, 2), (1, 2))]
    constraints += [gram[first + a, first + a] == squared_scales for a in (1, 2)]
    constraints.append((squared_scales if fixed_scale else squared_scales[0]) == 1)
    # Clarabel's tolerances are partly absolute, and a typical optimum is far below the data.
    unit = 1e-3 * np.trace(q) / size
    cost = cp.sum(cp.multiply(q / unit, gram))
    if regularization and not fixed_scale:
        cost += regularization / unit * cp.sum_squares(squared_scales - 1)
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise InputError("Clarabel failed on this problem; use the sparse solver") from error
    if gram.value is None:
        raise InputError(f"Clarabel ended as {program.status}; use the sparse solver")
    return float(program.value * unit), np.asarray(gram.value)


def _round(gram: Array, fixed_scale: bool) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gram)
    blocks = (vectors[:, -3:] * np.sqrt(np.maximum(values[-3:], 0))).reshape(-1, 3, 3)
    relative = blocks[0] @ blocks.swapaxes(1, 2)
    scales = np.maximum(np.linalg.norm(relative, axis=(1, 2)) / np.sqrt(3), np.finfo(float).tiny)
    rotations = nearest_rotation(relative)
    scales[0], rotations[0] = 1, np.eye(3)
    return np.ones(len(scales)) if fixed_scale else scales, rotations
