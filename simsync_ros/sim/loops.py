"""False loop closures for a pose graph, as the GNC and ADAPT papers make them."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry.rotations import exp_rotation, nearest_rotation
from simsync_ros.sync import PoseGraph, Solution

_LONGEST_TRANSLATION = 5.0
_SPIRAL_RADIUS, _SPIRAL_PITCH = 10.0, 0.5
_ROTATION_SIGMA, _TRANSLATION_SIGMA = 0.01, 0.03


def spiral_graph(rng: np.random.Generator, laps: int = 4, poses_per_lap: int = 40) -> PoseGraph:
    """Noisy odometry up a spiral ramp, and a loop from each pose to the one a lap later."""
    nodes = np.arange(laps * poses_per_lap)
    turns = nodes / poses_per_lap
    rotations = exp_rotation(np.outer(2 * np.pi * turns, [0, 0, 1]))
    positions = _SPIRAL_RADIUS * rotations[:, :, 0] + np.outer(turns, [0, 0, _SPIRAL_PITCH])
    i = np.concatenate([nodes[:-1], nodes[:-poses_per_lap]])
    j = np.concatenate([nodes[1:], nodes[poses_per_lap:]])
    turn_noise, shift_noise = rng.normal(size=(2, len(i), 3))
    return PoseGraph(
        np.column_stack([i, j]),
        rotations[i].swapaxes(1, 2) @ rotations[j] @ exp_rotation(_ROTATION_SIGMA * turn_noise),
        np.einsum("kba,kb->ka", rotations[i], positions[j] - positions[i])
        + _TRANSLATION_SIGMA * shift_noise,
        np.full(len(i), 1 / (2 * _ROTATION_SIGMA**2)),
        np.full(len(i), 1 / _TRANSLATION_SIGMA**2),
    )


def position_error(solution: Solution, reference: Solution) -> float:
    """The RMS distance between two sets of poses, in 2D or 3D, after rigid alignment."""
    ours, theirs = (s.translations - s.translations.mean(axis=0) for s in (solution, reference))
    offsets = ours @ nearest_rotation(theirs.T @ ours).T - theirs
    return float(np.sqrt((offsets**2).sum(axis=1).mean()))


def with_false_loops(rng: np.random.Generator, graph: PoseGraph, rate: float) -> PoseGraph:
    """The graph with random edges appended until they are the share `rate` of all its loops.

    Each joins two random poses by a uniform rotation and a translation of up to 5 m, and claims
    the precision of one of the true loops.
    """
    loops = np.flatnonzero(np.abs(graph.edges[:, 0] - graph.edges[:, 1]) > 1)
    if not len(loops):
        raise InputError("the pose graph has no loop closures")
    count, d = round(len(loops) * rate / (1 - rate)), graph.dimension
    pairs = np.sort(rng.integers(graph.node_count - 2, size=(count, 2))) + np.array([0, 2])
    quaternions = rng.normal(size=(count + 1, 4))
    if d == 2:
        quaternions[:, :2] = 0
    rotations = Rotation.from_quat(quaternions).as_matrix()[:count, :d, :d]
    directions = rng.normal(size=(count, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    translations = _LONGEST_TRANSLATION * rng.random((count, 1)) ** (1 / d) * directions
    models = np.concatenate([np.arange(len(graph.edges)), rng.choice(loops, count)])
    return PoseGraph(
        np.concatenate([graph.edges, pairs]),
        np.concatenate([graph.rotations, rotations]),
        np.concatenate([graph.translations, translations]),
        graph.rotation_weights[models],
        graph.translation_weights[models],
    )
