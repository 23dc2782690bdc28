"""Footage with a second camera, an IMU and wheel odometry, each with its errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.sim.room.footage import Footage
from simsync_ros.vision.preintegration import GRAVITY
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Imu, ImuSamples, Rig

_IMU_PERIOD_NS = 5 * 10**6
_IMU_MARGIN_NS = 10**8
GYROSCOPE_BIAS = np.array([0.01, -0.02, 0.015])
ACCELEROMETER_BIAS = np.array([0.04, 0.03, -0.05])


def imu_samples(truth: Trajectory, imu: Imu, late_s: float = 0.0, seed: int = 0) -> ImuSamples:
    """What an IMU feels on a smooth path through the camera's poses, stamped `late_s` too late."""
    start_ns, mount = truth.stamps_ns[0], imu.camera_from_imu
    stamps = np.arange(-_IMU_MARGIN_NS, np.ptp(truth.stamps_ns) + _IMU_MARGIN_NS, _IMU_PERIOD_NS)
    knots, times = (truth.stamps_ns - start_ns) / 1e9, stamps / 1e9
    turning = RotationSpline(knots, Rotation.from_matrix(truth.rotations @ mount.rotation))
    moving = CubicSpline(knots, truth.positions + truth.rotations @ mount.translation)
    forces = turning(times).inv().apply(moving(times, 2) + np.array([0, 0, GRAVITY]))
    noise = np.random.default_rng(seed).normal(0, (1e9 / _IMU_PERIOD_NS) ** 0.5, (2, len(times), 3))
    return ImuSamples(
        start_ns + stamps + round(late_s * 1e9),
        turning(times, 1) + GYROSCOPE_BIAS + imu.noise.gyroscope * noise[0],
        forces + ACCELEROMETER_BIAS + imu.noise.accelerometer * noise[1],
    )


@dataclass(frozen=True)
class Wheels:
    """The errors of a base's odometry."""

    noise: float = 0.02  # of each step's length and turn, as a share of it
    drift_deg: float = 0.3  # of the heading, in each metre
    slip: range = range(0)  # the steps in which the wheels spin
    slip_factor: float = 2.5
    size: float = 1.0  # what the base takes a metre for
    seed: int = 0

    def odometry(self, world_from_base: Sequence[Sim3]) -> list[Sim3]:
        """`odom_from_base` at each of the true poses."""
        rng, poses = np.random.default_rng(self.seed), [Sim3()]
        for k in range(1, len(world_from_base)):
            step = world_from_base[k - 1].inverse() @ world_from_base[k]
            length, turn = 1 + self.noise * rng.standard_normal(2)
            shift = (
                self.size * length * (self.slip_factor if k in self.slip else 1) * step.translation
            )
            angles = turn * Rotation.from_matrix(step.rotation).as_rotvec()
            angles[2] += np.radians(self.drift_deg) * np.linalg.norm(step.translation)
            poses.append(poses[-1] @ Sim3(1.0, exp_rotation(angles), shift))
        return poses


@dataclass(frozen=True, eq=False)
class RigFootage:
    """The frames of a footage with every sensor that the rig has, and without exact depth."""

    footage: Footage
    rig: Rig
    wheels: Wheels | None = None
    imu_late_s: float = 0.0

    def __iter__(self) -> Iterator[Frame]:
        rig, footage, taken = self.rig, self.footage, 0
        for index, frame in enumerate(footage):
            frame = replace(frame, depth=None)
            if rig.right is not None:
                frame = replace(frame, right=self._right[index].image)
            if rig.imu is not None:
                end = int(np.searchsorted(self._samples.stamps_ns, frame.stamp_ns)) + 1
                columns = (column[taken:end] for column in vars(self._samples).values())
                frame, taken = replace(frame, imu=ImuSamples(*columns)), end
            if self.wheels is not None:
                frame = replace(frame, odom_from_base=self._odometry[index])
            yield frame

    @cached_property
    def _right(self) -> Footage:
        footage, right = self.footage, self.rig.right
        assert right is not None
        poses = [pose @ right.left_from_right for pose in footage.poses]
        return replace(footage, poses=poses, camera=right.camera, seed=footage.seed + 1)

    @cached_property
    def _samples(self) -> ImuSamples:
        assert self.rig.imu is not None
        return imu_samples(self.footage.ground_truth, self.rig.imu, self.imu_late_s)

    @cached_property
    def _odometry(self) -> list[Sim3]:
        assert self.wheels is not None and self.rig.base_from_camera is not None
        camera_from_base = self.rig.base_from_camera.inverse()
        return self.wheels.odometry([pose @ camera_from_base for pose in self.footage.poses])
