"""SIM-Sync's baseline: relative poses by Arun's method, then SE-Sync, then local refinement."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry import align
from simsync_ros.geometry.rotations import exp_rotation, hat
from simsync_ros.sync import PoseGraph, Problem, Solution
from simsync_ros.sync.sparse.cholesky import factorize
from simsync_ros.sync.sparse.elimination import analyse

_MAX_STEPS = 50
_CONVERGED = 1e-6


def relative_poses(problem: Problem) -> tuple[PoseGraph, Array]:
    """The pose graph, and each edge's information (E, 6, 6) on (omega, delta) of Appendix E.1.

    The problem's weights are taken as the inverse variances of its residuals.
    """
    poses, information = [], np.empty((len(problem.edges), 6, 6))
    for edge in range(len(problem.edges)):
        rows = problem.rows(edge)
        source, weights = problem.points_j[rows], problem.weights[rows]
        poses.append(align(source, problem.points_i[rows], weights, fixed_scale=True))
        identities = np.broadcast_to(np.eye(3), (len(source), 3, 3))
        jacobians = np.concatenate([-poses[-1].rotation @ hat(source), identities], axis=2)  # (A78)
        whitened = (np.sqrt(weights)[:, None, None] * jacobians).reshape(-1, 6)
        information[edge] = whitened.T @ whitened
    variances = np.einsum("kaa->ka", np.linalg.inv(information))
    graph = PoseGraph(
        problem.edges,
        np.array([pose.rotation for pose in poses]),
        np.array([pose.translation for pose in poses]),
        1 / (2 * variances[:, :3].mean(axis=1)),
        1 / variances[:, 3:].mean(axis=1),
    )
    return graph, information


def refine_poses(graph: PoseGraph, information: Array, solution: Solution) -> Solution:
    """Levenberg-Marquardt with the full information, in the role that g2o has in the paper."""
    pattern, damping = analyse(graph.node_count - 1, graph.edges - 1), 1e-8
    errors, jacobians = _linearize(graph, solution)
    cost = np.einsum("ka,kab,kb", errors, information, errors)
    for _ in range(_MAX_STEPS):
        weighted = jacobians.swapaxes(2, 3) @ information[:, None]
        diagonal, gradient = np.zeros((graph.node_count, 6, 6)), np.zeros((graph.node_count, 6))
        np.add.at(diagonal, graph.edges, weighted @ jacobians)
        np.add.at(gradient, graph.edges, np.einsum("ksab,kb->ksa", weighted, errors))
        diagonal *= 1 + damping * np.eye(6)
        factor = factorize(pattern, diagonal[1:], weighted[:, 0] @ jacobians[:, 1])
        if factor is None:
            break
        step = np.vstack([np.zeros(6), -factor.solve(gradient[1:])])
        rotations = solution.rotations @ exp_rotation(step[:, :3])
        moved = Solution(solution.scales, rotations, solution.translations + step[:, 3:])
        there = _linearize(graph, moved)
        gain = cost - np.einsum("ka,kab,kb", there[0], information, there[0])
        if gain > 0:
            solution, (errors, jacobians), cost = moved, there, cost - gain
        if abs(gain) < _CONVERGED * cost:
            break
        damping *= 0.3 if gain > 0 else 10
    return solution


def _linearize(graph: PoseGraph, solution: Solution) -> tuple[Array, Array]:
    """Errors (E, 6), and their derivatives (E, 2, 6, 6) by the turn and shift of each end."""
    i, j = graph.edges.T
    back = solution.rotations[i].swapaxes(1, 2)
    turn = back @ solution.rotations[j]
    shift = np.einsum("kab,kb->ka", back, solution.translations[j] - solution.translations[i])
    omega = Rotation.from_matrix(graph.rotations.swapaxes(1, 2) @ turn).as_rotvec()
    by_turn = np.eye(3) + hat(omega) / 2 + hat(omega) @ hat(omega) / 12
    jacobians = np.zeros((len(i), 2, 6, 6))
    jacobians[:, 0, :3, :3], jacobians[:, 1, :3, :3] = -by_turn @ turn.swapaxes(1, 2), by_turn
    jacobians[:, 0, 3:, 3:], jacobians[:, 1, 3:, 3:] = -back, back
    jacobians[:, 0, 3:, :3] = hat(shift)
    return np.hstack([omega, shift - graph.translations]), jacobians
