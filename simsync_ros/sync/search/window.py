"""Absorbing new nodes by solving only their surroundings.

A keyframe at the end of a trajectory hardly moves the rest. Whether that holds is not assumed:
the result is bounded over the whole graph like any other.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.sync.problems.problem import Solution
from simsync_ros.sync.search.initial import extend, feasible_guess
from simsync_ros.sync.search.manifold import Point, point_at, to_poses
from simsync_ros.sync.search.newton import minimize
from simsync_ros.sync.search.objective import Objective

_WINDOW_NODES = 32
# In a map of fewer windows than this, a step over all nodes costs no more.
_FEWEST_WINDOWS = 8


def absorb_new_nodes(objective: Objective, initial: Solution, deadline: float) -> Point | None:
    """The guess, with the nodes that it lacks and those near them at their best.

    None unless a few nodes are new to a large map.
    """
    count, known = objective.node_count, len(initial.scales)
    if count < _FEWEST_WINDOWS * _WINDOW_NODES or not 0 < count - known < _WINDOW_NODES:
        return None
    free = _surroundings(objective.edges, np.arange(count) >= known)
    if free is None:
        return None
    guess = feasible_guess(objective, initial)
    scales, frames, positions = (
        np.concatenate([values, values[: count - known]])
        for values in (guess.scales, guess.rotations, guess.translations)
    )
    poses = to_poses(objective, Solution(scales, frames, positions))
    nodes = np.concatenate([[0], np.flatnonzero(free)])
    window, old = _restricted(objective, poses, nodes), nodes[nodes < known]
    start = extend(window, scales[old], frames[old])
    local = minimize(window, start, deadline)
    scales[nodes], frames[nodes], poses[nodes] = local.scales, local.frames, local.poses
    return point_at(objective, scales, frames, poses)


def _surroundings(edges: Array, seeds: Array) -> Array | None:
    """A mask of the seeds and the nodes nearest them, without the anchor; None if too many."""
    i, j = np.ascontiguousarray(edges.T)
    free, size = seeds.copy(), 0
    while size < free.sum() < _WINDOW_NODES:
        size = int(free.sum())
        touching = np.flatnonzero(free.take(i) != free.take(j))
        free[i[touching]] = free[j[touching]] = True
        free[0] = False
    return free if 2 * free.sum() < len(free) else None


def _restricted(objective: Objective, poses: Array, nodes: Array) -> Objective:
    """The objective over `nodes`. The others are held at `poses`, and become part of the anchor."""
    index = np.zeros(objective.node_count, np.int64)
    index[nodes] = np.arange(len(nodes))
    renamed = index.take(objective.edges)
    touching = np.flatnonzero(renamed[:, 0] | renamed[:, 1])
    edges, coefficients = renamed[touching], objective.coefficients[touching]
    tau, held = objective.translation_weights[touching], np.nonzero(edges == 0)
    at = poses[objective.edges[touching][held]]
    in_world = at[..., :-1] @ coefficients[held]
    in_world[..., -1] += np.sqrt(tau[held[0], None]) * at[..., -1]
    coefficients[held] = in_world
    return Objective(
        edges,
        coefficients,
        tau,
        objective.rigid[touching],
        objective.origins[nodes],
        objective.regularization,
        objective.fixed_scale,
    )
