"""Points of the rank-r relaxation, and how to move between them.

A node's scaled rotation is s times the first d columns of an orthogonal r x r frame. At r = d
that is a pose. Keeping the whole frame gives every rank the same tangent basis.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.problems.problem import Solution
from simsync_ros.sync.search.objective import Objective

# Cayley's formula nears a half turn as its angle grows, and loses orthogonality in proportion.
_LARGEST_ANGLE = 100.0
# Scales stay above this, so that they can be divided by.
_SMALLEST_SCALE = 1e-60


@dataclass(frozen=True, eq=False)
class Point:
    """A feasible point, with the anchor at the identity, and the objective there."""

    scales: Array  # (N,)
    frames: Array  # (N, r, r)
    poses: Array  # (N, r, d + 1) Z
    cost: float
    product: Array  # (N, r, d + 1) Z M

    @property
    def rank(self) -> int:
        return self.frames.shape[1]


def place(
    objective: Objective, scales: Array, frames: Array, positions: Array | None = None
) -> Point:
    """The point with these scales and frames and the best translations, sought from `positions`."""
    d, scales = objective.dimension, np.maximum(scales, _SMALLEST_SCALE)
    poses = np.zeros((*frames.shape[:2], d + 1))
    poses[..., :d] = scales[:, None, None] * frames[..., :d]
    if positions is None:
        objective.settle(poses)  # a first solve is only as accurate as the map is small
    else:
        poses[..., d] = positions
    objective.settle(poses)
    return point_at(objective, scales, frames, poses)


def point_at(objective: Objective, scales: Array, frames: Array, poses: Array) -> Point:
    """Evaluate Z, which must be made of these scales and frames."""
    cost, product = objective.evaluate(poses)
    return Point(scales, frames, poses, cost + objective.penalty(scales), product)


def to_solution(objective: Objective, point: Point) -> Solution:
    """The poses of a point of rank d."""
    shift = objective.origins[0] - np.einsum("kab,kb->ka", point.poses[..., :-1], objective.origins)
    return Solution(point.scales, point.frames, point.poses[..., -1] + shift)


def to_poses(objective: Objective, solution: Solution) -> Array:
    """Z of a solution as it stands, feasible or not."""
    scaled = solution.scales[:, None, None] * solution.rotations
    shift = objective.origins[0] - np.einsum("kab,kb->ka", scaled, objective.origins)
    return np.concatenate([scaled, (solution.translations - shift)[..., None]], axis=2)


@cache
def _turns(d: int, rank: int) -> Array:
    """Skew matrices (q, r, r) that span the motions of a frame's first d columns."""
    planes = [(a, b) for a in range(d) for b in range(a + 1, rank)]
    turns = np.zeros((len(planes), rank, rank))
    for turn, (a, b) in zip(turns, planes, strict=True):
        turn[b, a], turn[a, b] = 1, -1
    return turns


def tangent_basis(objective: Objective, point: Point) -> Array:
    """Directions (N, q, r, d) in which X can move: its turns, then its scale unless fixed.

    A step (N - 1, q + r) gives their coefficients and then the translation.
    """
    d, rank = objective.dimension, point.rank
    generators = _turns(d, rank)
    if not objective.fixed_scale:
        generators = np.concatenate([generators, np.eye(rank)[None]])
    frames = (point.scales[:, None, None] * point.frames).reshape(-1, rank)
    moved = frames @ generators[..., :d].swapaxes(0, 1).reshape(rank, -1)
    return np.ascontiguousarray(moved.reshape(-1, rank, len(generators), d).swapaxes(1, 2))


def retract(objective: Objective, point: Point, step: Array) -> Point:
    """The point that a step leads to."""
    turns, rank = _turns(objective.dimension, point.rank), point.rank
    scales, angles = point.scales.copy(), step[:, : len(turns)]
    if not objective.fixed_scale:
        growth, angles = _through_cone(1 + step[:, len(turns)], angles)
        scales[1:] *= growth
    angles = np.clip(angles, -_LARGEST_ANGLE, _LARGEST_ANGLE)
    frames, positions = point.frames.copy(), point.poses[..., -1].copy()
    _cayley(frames[1:], (angles @ turns.reshape(len(turns), -1)).reshape(-1, rank, rank))
    positions[1:] += step[:, -rank:]
    return place(objective, scales, frames, positions)


def _through_cone(along: Array, angles: Array) -> tuple[Array, Array]:
    """The scale factors and Cayley angles that stand for X (along I + skew(angles)).

    A modest step keeps its scale, so that bending a trajectory does not swell it. Any other takes
    the nearest scaled rotation, which lets a node pass zero scale instead of sticking there.
    """
    across = np.sqrt(np.einsum("kq,kq->k", angles, angles))
    length = np.hypot(along, across)
    modest = (along > 0.5) & (across < 2 * along)
    half = np.maximum((length + along) / 2, across / _LARGEST_ANGLE + _SMALLEST_SCALE)
    growth = np.where(modest, along, (2 * length + along) / 3)
    return growth, angles / np.where(modest, along, half)[:, None]


def lift(objective: Objective, point: Point, direction: Array) -> tuple[Point, Array]:
    """The point one rank up, and the step that makes `direction` (N - 1, d + 1) Z's new row."""
    d, rank = objective.dimension, point.rank
    frames = np.pad(point.frames, ((0, 0), (0, 1), (0, 1)))
    frames[:, rank, rank] = 1
    poses, product = (np.pad(z, ((0, 0), (0, 1), (0, 0))) for z in (point.poses, point.product))
    angles = (direction[:, :d] / point.scales[1:, None]) @ _turns(d, rank + 1)[:, rank, :d].T
    step = np.pad(angles, ((0, 0), (0, rank + 1 + (not objective.fixed_scale))))
    step[:, -1] = direction[:, d]
    return Point(point.scales, frames, poses, point.cost, product), step


def roundings(objective: Objective, point: Point) -> list[Point]:
    """Poses near a point of higher rank: seen from the anchor, and in Z's dominant subspace."""
    d, scaled = objective.dimension, point.poses[..., :-1]
    dominant = np.linalg.eigh(np.einsum("kac,kbc->ab", scaled, scaled))[1][:, -d:].T @ scaled
    if np.sign(np.linalg.det(dominant)).sum() < 0:
        dominant[:, 0] *= -1
    rotations = [nearest_rotation(blocks) for blocks in (scaled[:, :d], dominant)]
    return [place(objective, point.scales, anchored(each)) for each in rotations]


def anchored(rotations: Array) -> Array:
    """Nearly orthogonal matrices made orthogonal to rounding, and turned so the first is I."""
    identity = np.eye(rotations.shape[1])
    turned = rotations[0].T @ rotations
    turned = turned @ (1.5 * identity - 0.5 * np.ascontiguousarray(turned.swapaxes(1, 2)) @ turned)
    turned[0] = identity
    return turned


@njit(cache=True, nogil=True, error_model="numpy")
def _cayley(frames: Array, skews: Array) -> None:
    """Q <- Q (I - K/2)^-1 (I + K/2) = 2 Q (I - K/2)^-1 - Q, by column operations.

    The symmetric part of I - K/2 is the identity, so no pivot is small.
    """
    rank = frames.shape[1]
    work = np.empty((2 * rank, rank))
    for node in range(len(frames)):
        for a in range(rank):
            for b in range(rank):
                work[a, b] = (a == b) - 0.5 * skews[node, a, b]
                work[rank + a, b] = frames[node, a, b]
        for pivot in range(rank):
            inverse = 1 / work[pivot, pivot]
            for a in range(pivot + 1, 2 * rank):
                share = work[a, pivot] * inverse
                for b in range(rank):
                    work[a, b] -= share * work[pivot, b]
                work[a, pivot] = share
        for a in range(rank):
            for b in range(rank):
                frames[node, a, b] = 2 * work[rank + a, b] - frames[node, a, b]
