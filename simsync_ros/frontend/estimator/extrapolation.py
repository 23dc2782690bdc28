"""The latest estimate, carried on by the IMU's readings as they come."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.estimator.propagation import DOWN
from simsync_ros.frontend.estimator.state import State, exp
from simsync_ros.geometry import Sim3

_LONGEST_S = 2.0  # after the last frame; the estimator itself coasts only while frames come
_ACCELERATION, _RATE = 0.1, 0.005  # deviations that are left after the biases


class Extrapolator:
    """Shares nothing with the estimator, so another thread may drive it."""

    def __init__(self, state: State, camera: Motion) -> None:
        self.stamp_ns = camera.stamp_ns
        self._start = camera.of_mounted(state.body_from_camera.inverse())
        self._body_from_camera = state.body_from_camera
        self._body, self._velocity = state.body, state.velocity
        self._biases = np.concatenate([state.gyroscope_bias, state.accelerometer_bias])
        self._reading: Array | None = None

    def add(self, stamp_ns: int, reading: Array) -> None:
        """Take rates and accelerations (6,), by the midpoint rule."""
        reading, before = reading - self._biases, self._reading
        self._reading = reading
        if (t := (stamp_ns - self.stamp_ns) / 1e9) <= 0:
            return
        mean = reading if before is None else (reading + before) / 2
        half = exp(mean[:3] * t / 2)
        midway = self._body.rotation @ half
        gained = (midway @ mean[3:] + DOWN) * t
        position = self._body.translation + (self._velocity + gained / 2) * t
        self._body, self._velocity = Sim3(1.0, midway @ half, position), self._velocity + gained
        self.stamp_ns = stamp_ns

    @property
    def motion(self) -> Motion | None:
        """The camera's at the last reading, unless the last frame is too long ago."""
        start, t = self._start, (self.stamp_ns - self._start.stamp_ns) / 1e9
        if self._reading is None or not 0 < t < _LONGEST_S:
            return None
        speed = float(np.trace(start.twist_covariance[:3, :3])) / 3
        spread = speed * t**2 + (_ACCELERATION * t**2 / 2) ** 2, (_RATE * t) ** 2
        return Motion(
            self.stamp_ns,
            self._body,
            start.covariance + np.diag(np.repeat(spread, 3)),
            np.concatenate([self._velocity @ self._body.rotation, self._reading[:3]]),
            start.twist_covariance + np.diag(np.repeat([(_ACCELERATION * t) ** 2, 0], 3)),
            start.metric,
        ).of_mounted(self._body_from_camera)
