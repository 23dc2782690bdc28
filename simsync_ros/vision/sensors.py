"""The camera, and the other sensors that travel with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3


@dataclass(frozen=True, eq=False)
class RightCamera:
    """The second camera of a stereo pair. Its images may be raw or rectified."""

    camera: Camera
    left_from_right: Sim3  # rigid, in metres, between the optical frames
    guessed_unit: bool = False  # whether the baseline was taken for mm, or is too long for a robot


@dataclass(frozen=True, eq=False)
class ImuNoise:
    """Continuous-time densities, as Kalibr states them. The defaults suit a consumer MEMS unit."""

    gyroscope: float = 3e-4  # rad/s/sqrt(Hz)
    accelerometer: float = 4e-3  # m/s^2/sqrt(Hz)
    gyroscope_walk: float = 4e-5  # rad/s^2/sqrt(Hz)
    accelerometer_walk: float = 3e-3  # m/s^3/sqrt(Hz)


@dataclass(frozen=True, eq=False)
class Imu:
    """Where the IMU sits, and how good it is."""

    camera_from_imu: Sim3  # rigid, in metres
    noise: ImuNoise = field(default_factory=ImuNoise)


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """Readings in the IMU's own frame, in the order of time."""

    stamps_ns: Array  # (k,) int64
    rates: Array  # (k, 3) rad/s
    accelerations: Array  # (k, 3) m/s^2; 9.8 upwards at rest


@dataclass(frozen=True)
class Fix:
    """Where a satellite receiver was."""

    stamp_ns: int
    place: tuple[float, float, float]  # degrees north and east, and metres above the ellipsoid
    horizontal: float  # standard deviations, in metres
    vertical: float
    antenna: tuple[float, ...] = (0.0, 0.0, 0.0)  # in the camera's optical frame


@dataclass(frozen=True, eq=False)
class Rig:
    """All that is fixed for a session. A sensor that is not in use is None."""

    camera: Camera
    mask: Array | None = None  # (H, W) bool over the camera's image; False is ignored
    right: RightCamera | None = None
    imu: Imu | None = None
    base_from_camera: Sim3 | None = None  # the mount, with optical axes; odometry needs it


@dataclass(frozen=True, eq=False)
class OdometryPoses:
    """The camera's poses by the base's own odometry, in metres, at the stamps of images."""

    stamps_ns: Array  # (k,) int64
    poses: Array  # (k, 3, 4) [R | t], odom from camera


@dataclass(frozen=True, eq=False)
class Readings:
    """What the sensors of motion have measured over a stretch of time."""

    imu: Imu | None = None
    samples: ImuSamples | None = None
    odometry: OdometryPoses | None = None


def joined(parts: Sequence[Readings]) -> Readings:
    """Successive stretches as one."""
    samples = [part.samples for part in parts if part.samples is not None]
    poses = [part.odometry for part in parts if part.odometry is not None]
    return Readings(
        next((part.imu for part in parts if part.imu is not None), None),
        ImuSamples(*_concatenated(samples)) if samples else None,
        OdometryPoses(*_concatenated(poses)) if poses else None,
    )


def _concatenated(records: Sequence[ImuSamples] | Sequence[OdometryPoses]) -> list[Array]:
    columns = zip(*(vars(record).values() for record in records), strict=True)
    return [np.concatenate(column) for column in columns]
