"""The base's odometry between keyframes: its noise and its factor."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import hat, rotation_angle
from simsync_ros.mapping.refine.factors.motion import MotionFactor, turn_residuals
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.sensors import OdometryPoses

# Standard deviations. Drivers' own covariances are too often zero or made up to be of use.
_LENGTH_SHARE, _LEAST_LENGTH_M = 0.02, 0.003
_TURN_SHARE, _TURN_PER_ROOT_METRE, _LEAST_TURN = 0.03, np.radians(1.0), np.radians(0.5)


@dataclass(frozen=True, eq=False)
class Step:
    """The odometry from one keyframe to a later one."""

    old: Vertex
    new: Vertex
    old_from_new: Sim3  # rigid, in metres
    path: float  # the length that was driven
    length_deviation: float
    turn_deviation: float


def step_between(odometry: OdometryPoses | None, old: Vertex, new: Vertex) -> Step | None:
    """The step, if there is odometry at both keyframes."""
    stamps = [old.keyframe.stamp_ns, new.keyframe.stamp_ns]
    if odometry is None:
        return None
    first, last = np.searchsorted(odometry.stamps_ns, stamps)
    if first >= last or odometry.stamps_ns.take([first, last], mode="clip").tolist() != stamps:
        return None
    poses = odometry.poses[first : last + 1]
    before, after = (Sim3(1.0, pose[:, :3], pose[:, 3]) for pose in poses[[0, -1]])
    motion = before.inverse() @ after
    path = float(np.linalg.norm(np.diff(poses[:, :, 3], axis=0), axis=1).sum())
    turned = _TURN_SHARE * float(rotation_angle(motion.rotation))
    turn = float(np.linalg.norm([_LEAST_TURN, turned, _TURN_PER_ROOT_METRE * path**0.5]))
    length = float(np.linalg.norm([_LEAST_LENGTH_M, _LENGTH_SHARE * path, turn * path / 2]))
    return Step(old, new, motion, path, length, turn)


def point_pairs(step: Step, robust: bool) -> Array:
    """A step as rows (6, 7) of a point in the old camera, the same in the new one, and a weight.

    The points lie so far from the new camera that they hold its rotation as firmly as they should.
    """
    points = (
        np.vstack([np.eye(3), -np.eye(3)]) * 1.5**0.5 * step.length_deviation / step.turn_deviation
    )
    measured, weight = step.old_from_new.apply(points), 1 / (6 * step.length_deviation**2)
    if robust:
        chi2 = weight * ((relative_pose(step.old, step.new).apply(points) - measured) ** 2).sum()
        weight /= 1 + chi2 / OdometryFactor.cauchy_chi2
    return np.column_stack([measured, points, np.full(6, weight)])


class OdometryFactor(MotionFactor):
    """The relative pose of two keyframes less the odometry's. Slip falls under the robust loss."""

    cauchy_chi2 = 6.0

    def __init__(self, step: Step) -> None:
        self.keyframes, self._step = [step.old.id, step.new.id], step

    def rows(self, rotations: Array, positions: Array) -> tuple[Array, Array]:
        step = self._step
        turn, by_turn = turn_residuals(step.old_from_new.rotation[None], rotations)
        seen = (positions[1] - positions[0]) @ rotations[0]
        by_shift = np.zeros((3, 2, 6))
        by_shift[:, 0, :3], by_shift[:, 0, 3:] = np.eye(3), -hat(seen)
        by_shift[:, 1, :3] = -rotations[0].T @ rotations[1]
        whitening = 1 / np.repeat([step.length_deviation, step.turn_deviation], 3)
        residuals = np.r_[seen - step.old_from_new.translation, turn[0]]
        return whitening * residuals, whitening[:, None, None] * np.vstack([by_shift, by_turn[0]])
