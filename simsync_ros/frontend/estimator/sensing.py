"""The IMU's and the wheels' readings between one frame and the next."""

from collections import deque

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.measurements import WheelStep
from simsync_ros.frontend.estimator.propagation import Inertial
from simsync_ros.geometry import Sim3
from simsync_ros.vision.preintegration import covered
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import ImuSamples, Readings, Rig, joined

_GRAVITY_NS = 250_000_000  # of readings that give a first guess of up
_LONGEST_STEP_M = 10.0  # odometry that goes further at once has been reset


class Sensing:
    """Takes every frame in the order of time. Its fields are of the latest."""

    def __init__(self) -> None:
        self.inertial: Inertial | None = None  # if readings cover the whole interval
        self.wheel_step: WheelStep | None = None
        self._samples: deque[ImuSamples] = deque()
        self._wheels: Sim3 | None = None  # the camera's pose by odometry

    @property
    def has_imu(self) -> bool:
        """Whether readings have come lately."""
        return bool(self._samples)

    @property
    def has_wheels(self) -> bool:
        """Whether the frame came with odometry."""
        return self._wheels is not None

    def up(self, stamp_ns: int) -> Array:
        """The mean force (3,) that the IMU felt just before a stamp."""
        if (samples := self._joined()) is None:
            return np.array([0, 0, 1.0])
        since_ns = min(stamp_ns - _GRAVITY_NS, samples.stamps_ns[-1])
        return samples.accelerations[samples.stamps_ns >= since_ns].mean(axis=0)

    def note(self, frame: Frame, rig: Rig, last_ns: int) -> None:
        """Take a frame that follows one with the stamp `last_ns`."""
        if rig.imu and frame.imu is not None and len(frame.imu.stamps_ns):
            self._samples.append(frame.imu)
        since_ns = min(last_ns, frame.stamp_ns - _GRAVITY_NS)
        while self._samples and self._samples[0].stamps_ns[-1] < since_ns:
            self._samples.popleft()
        self.inertial = self.wheel_step = None
        samples, stamps_ns = self._joined(), np.array([last_ns, frame.stamp_ns])
        if rig.imu and samples and len(samples.stamps_ns) > 1 and covered(samples, stamps_ns)[0]:
            self.inertial = Inertial(samples, stamps_ns, rig.imu.noise)
        before, mount = self._wheels, rig.base_from_camera
        self._wheels = frame.odom_from_base and mount and frame.odom_from_base @ mount
        step = before and self._wheels and before.inverse() @ self._wheels
        if step and np.linalg.norm(step.translation) < _LONGEST_STEP_M:
            stated = np.multiply(frame.odometry_noise or (0, 0), (frame.stamp_ns - last_ns) / 1e9)
            self.wheel_step = WheelStep(step, stated)

    def _joined(self) -> ImuSamples | None:
        return (
            joined([Readings(samples=part) for part in self._samples]).samples
            if self._samples
            else None
        )
