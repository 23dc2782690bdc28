"""The simulated circle, grid and line of SIM-Sync, sections 4.1 to 4.3.

Cameras look at a standard normal point cloud. The paper does not say which pairs are edges: here
each pose is joined to the next three, around the circle's seam too.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.sync import Problem, Solution

SHAPES = ("circle", "grid", "line")
_DISTANCE = 10.0
_LINE_LENGTH = 3.0
_HALF_FIELD_OF_VIEW = np.radians(30)
_NEIGHBOURS = 3
_FEWEST_MATCHES = 10


@dataclass(frozen=True, eq=False)
class Simulation:
    """A problem with unit weights, and the truth in the frame of its anchor."""

    problem: Problem
    truth: Solution
    inliers: Array  # (K,) bool


@dataclass(frozen=True)
class PoseErrors:
    """Mean errors over the nodes."""

    rotation_deg: float
    translation: float
    scale: float


def simulate(
    shape: str,
    poses: int = 50,
    noise: float = 0.01,
    outlier_rate: float = 0.0,
    points: int = 1000,
    scale_range: tuple[float, float] = (0.9, 1.1),
    fixed_scale: bool = False,
    seed: int = 0,
) -> Simulation:
    """Each pose sees the cloud with its own Gaussian noise, divided by its scale (A83).

    An edge takes between 10 and all of the points that both poses see. `outlier_rate` of them are
    replaced, in the second pose, by fresh points from the cloud's distribution.
    """
    if shape not in SHAPES:
        raise InputError(f"unknown shape {shape!r}; use one of {', '.join(SHAPES)}")
    if poses < 2 or points < _FEWEST_MATCHES:
        raise InputError(f"a simulation needs 2 poses and {_FEWEST_MATCHES} points")
    rng = np.random.default_rng(seed)
    cloud = rng.standard_normal((points, 3))
    positions = _positions(shape, poses, rng)
    rotations = _facing_origin(positions)
    scales = np.ones(poses) if fixed_scale else np.r_[1.0, rng.uniform(*scale_range, poses - 1)]
    seen = (cloud - positions[:, None]) @ rotations
    centrality = seen[..., 2] / np.linalg.norm(seen, axis=2)
    seen += noise * rng.standard_normal(seen.shape)
    seen /= scales[:, None, None]

    edges, matches, inliers = _edges(poses, closed=shape == "circle"), [], []
    for i, j in edges:
        chosen = _choose_matches(np.minimum(centrality[i], centrality[j]), rng)
        points_j, wrong = seen[j, chosen], round(outlier_rate * len(chosen))
        inlier = rng.permutation(len(chosen)) >= wrong
        strays = rng.standard_normal((wrong, 3))
        points_j[~inlier] = (strays - positions[j]) @ rotations[j] / scales[j]
        matches.append((seen[i, chosen], points_j))
        inliers.append(inlier)
    truth = Solution(scales, rotations[0].T @ rotations, (positions - positions[0]) @ rotations[0])
    problem = Problem.from_matches(edges, matches, fixed_scale=fixed_scale)
    return Simulation(problem, truth, np.concatenate(inliers))


def pose_errors(solution: Solution, truth: Solution) -> PoseErrors:
    """Compare two solutions that share their anchor."""
    angles = rotation_angle(truth.rotations.swapaxes(1, 2) @ solution.rotations)
    return PoseErrors(
        float(np.degrees(angles).mean()),
        float(np.linalg.norm(solution.translations - truth.translations, axis=1).mean()),
        float(np.abs(solution.scales - truth.scales).mean()),
    )


def _positions(shape: str, poses: int, rng: np.random.Generator) -> Array:
    if shape == "circle":
        angles = 2 * np.pi * np.arange(poses) / poses
        return _DISTANCE * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(poses)])
    if shape == "line":
        along = np.linspace(-_LINE_LENGTH / 2, _LINE_LENGTH / 2, poses)
        return np.column_stack([np.full(poses, _DISTANCE), along, np.zeros(poses)])
    surface = np.array([node for node in product((-1.0, 0.0, 1.0), repeat=3) if any(node)])
    walk = [rng.choice(surface)]
    while len(walk) < poses:
        walk.append(rng.choice(surface[np.abs(surface - walk[-1]).sum(axis=1) == 1]))
    return np.array(walk)


def _facing_origin(positions: Array) -> Array:
    forward = -positions / np.linalg.norm(positions, axis=1, keepdims=True)
    up = np.where(np.abs(forward[:, 2:]) > 0.99, [1.0, 0, 0], [0, 0, 1.0])
    right = np.cross(forward, up)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    return np.stack([right, np.cross(forward, right), forward], axis=2)


def _edges(poses: int, closed: bool) -> list[tuple[int, int]]:
    """Ordered by their later pose, as a robot would find them."""
    pairs = {(i, i + ahead) for i in range(poses) for ahead in range(1, _NEIGHBOURS + 1)}
    if closed:
        pairs = {(min(i, j % poses), max(i, j % poses)) for i, j in pairs}
    return sorted(((i, j) for i, j in pairs if i < j < poses), key=lambda edge: edge[::-1])


def _choose_matches(centrality: Array, rng: np.random.Generator) -> Array:
    shared = np.flatnonzero(centrality >= np.cos(_HALF_FIELD_OF_VIEW))
    if len(shared) < _FEWEST_MATCHES:  # on the grid, from inside a small cloud: widen the view
        shared = np.argsort(centrality)[-_FEWEST_MATCHES:]
    return rng.choice(shared, rng.integers(_FEWEST_MATCHES, len(shared) + 1), replace=False)
