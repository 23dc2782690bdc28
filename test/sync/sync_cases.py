"""Problems and reference arithmetic that the solver's tests share."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.sync import Problem, Solution


def random_poses(count, rng):
    rotations = Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    return Solution(np.exp(rng.normal(size=count)), rotations, rng.normal(size=(count, 3)))


def walk(count, noise, *, stride=0.3, thickness=1.0, weight=1e5, reach=4, matches=30, seed=0):
    """A camera that slides along a wall 3 m away, as the mapper sees it: problem and truth."""
    rng = np.random.default_rng(seed)
    rotations = Rotation.from_rotvec(0.1 * stride * rng.normal(size=(count, 3))).as_matrix()
    rotations[0] = np.eye(3)
    positions = np.outer(stride * np.arange(count), [1, 0, 0])
    edges = np.array([(i, j) for j in range(count) for i in range(max(j - reach, 0), j)])
    world = rng.uniform(-1, 1, (len(edges), matches, 3)) * [1.5, 1, thickness] + [0, 0, 3]
    world += positions[edges[:, :1]]
    ends = [
        (world + noise * rng.normal(size=world.shape) * [1, 1, thickness] - positions[node, None])
        @ rotations[node]
        for node in edges.T
    ]
    offsets = matches * np.arange(len(edges) + 1)
    points_i, points_j = (end.reshape(-1, 3) for end in ends)
    problem = Problem(edges, offsets, points_i, points_j, np.full(offsets[-1], weight))
    return problem, Solution(np.ones(count), rotations, positions)


def twisted_ring(count=12, weight=1.0):
    """Exact rigid matches on a ring, and a local minimum that makes one full turn along it."""
    corners = np.vstack([np.eye(3), -np.eye(3)]) * [1, 1, 3]
    edges = [(k, (k + 1) % count) for k in range(count)]
    matches = [(corners, corners, np.full(6, weight))] * count
    turns = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / count, [0, 0, 1]))
    twist = Solution(np.ones(count), turns.as_matrix(), np.zeros((count, 3)))
    return Problem.from_matches(edges, matches, fixed_scale=True), twist


def exact_cost(problem, solution):
    """The objective in rational arithmetic."""
    exact = np.frompyfunc(Fraction, 1, 1)
    scales, rotations = exact(solution.scales), exact(solution.rotations)
    ends = [
        scales[nodes, None] * (rotations[nodes] * exact(points)[:, None]).sum(axis=2)
        + exact(solution.translations)[nodes]
        for nodes, points in zip(
            problem.match_nodes(), (problem.points_i, problem.points_j), strict=True
        )
    ]
    data = (exact(problem.weights) * ((ends[0] - ends[1]) ** 2).sum(axis=1)).sum()
    return float(data + Fraction(problem.regularization) * ((scales**2 - 1) ** 2).sum())


def restated(problem, solution, unit=1.0, weight=1.0, origin=0.0):
    """The same problem and poses in another unit, with scaled weights, about a remote origin."""
    shift = origin * np.array([1.0, -2.0, 0.5])
    problem = replace(
        problem,
        points_i=unit * problem.points_i + shift,
        points_j=unit * problem.points_j + shift,
        weights=weight * problem.weights,
        regularization=weight * unit**2 * problem.regularization,
    )
    moved = solution.scales[:, None] * (solution.rotations @ shift)
    return problem, replace(solution, translations=unit * solution.translations + shift - moved)
