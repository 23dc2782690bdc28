"""What the gyroscope and the base's odometry tell the tracker, and what it passes on of them."""

from collections import deque
from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.preintegration import preintegrate
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import OdometryPoses, Readings, Rig, joined

_KEPT_NS = 60 * 10**9  # of readings that wait for a keyframe, as on a robot that stands
_GYROSCOPE_CARRIES_S = 1.0
_ODOMETRY_CARRIES_M = 10.0
_BIAS_SECONDS = 2.0  # over which the gyroscope's bias is averaged
_WRONG_RATE = 0.3  # rad/s; a gyroscope that misses by more, on average, is not asked
_STRIDE_M = 0.05  # over which the map's unit is compared with the metre
_STRIDES = 41  # whose median is taken, so that slip does not count


class MotionSensors:
    """Takes every frame in the order of time. Without such sensors it predicts nothing."""

    def __init__(self, rig: Rig, metric: bool) -> None:
        self._imu, self._mount, self._metric = rig.imu, rig.base_from_camera, metric
        self._waiting: deque[tuple[int, Readings]] = deque()
        self._recent: deque[tuple[int, Readings]] = deque()
        self._frames: deque[Frame] = deque(maxlen=2)
        self._reckoned = False
        self._bias, self._miss, self._watched_s = np.zeros(3), 0.0, 0.0
        self._stride = np.zeros((2, 3))  # in the map's unit, and in metres
        self._units: deque[float] = deque(maxlen=_STRIDES)

    def note(self, frame: Frame) -> None:
        """Keep a frame's readings."""
        self._frames.append(frame)
        samples, odometry = frame.imu if self._imu else None, None
        if (pose := self._odom_from_camera(frame)) is not None:
            matrix = np.column_stack([pose.rotation, pose.translation])
            odometry = OdometryPoses(np.array([frame.stamp_ns]), matrix[None])
        if samples is None and odometry is None:
            return
        for queue, kept_ns in (
            (self._waiting, _KEPT_NS),
            (self._recent, 2e9 * _GYROSCOPE_CARRIES_S),
        ):
            queue.append((frame.stamp_ns, Readings(self._imu, samples, odometry)))
            while frame.stamp_ns - queue[0][0] > kept_ns:
                queue.popleft()

    def take(self) -> Readings | None:
        """The readings that no keyframe has carried yet."""
        parts, self._waiting = [part for _, part in self._waiting], deque()
        return joined(parts) if parts else Readings(self._imu) if self._imu else None

    def predict(self, last: Frame, frame: Frame, steady: Sim3) -> Sim3 | None:
        """`last_from_camera` in the map's unit. What no sensor gives is taken from `steady`."""
        step = self.reckon(last, frame)
        turn = self._turn(last, frame) if self._miss < _WRONG_RATE else None
        return step if turn is None else replace(step or steady, rotation=turn)

    def reckon(self, last: Frame, frame: Frame) -> Sim3 | None:
        """The same by odometry alone, for as far as that is believed."""
        step, unit = self._driven(last, frame), self._units_per_metre()
        if step is None or unit is None or np.linalg.norm(step.translation) > _ODOMETRY_CARRIES_M:
            return None
        return replace(step, translation=unit * step.translation)

    def carries(self, last: Frame, frame: Frame) -> bool:
        """Whether the gyroscope still knows where to look for what the last frame saw."""
        return self._miss < _WRONG_RATE and self._turn(last, frame) is not None

    def learn(self, last: Frame, frame: Frame, step: Sim3) -> Sim3:
        """Compare the sensors with a tracked step, and return the step that odom takes.

        That is in metres if there is odometry, whatever the map's unit.
        """
        seconds = (frame.stamp_ns - last.stamp_ns) / 1e9
        if (turn := self._turn(last, frame)) is not None and self._imu is not None:
            miss = cv2.Rodrigues(step.rotation.T @ turn)[0].ravel() / seconds
            self._watched_s = min(self._watched_s + seconds, _BIAS_SECONDS)
            share = seconds / self._watched_s
            self._bias += share * miss @ self._imu.camera_from_imu.rotation
            self._miss += share * (float(np.linalg.norm(miss)) - self._miss)
        driven = self._driven(last, frame)
        if driven is not None and not self._metric:
            self._stride += step.translation, driven.translation
            seen, metres = np.linalg.norm(self._stride, axis=1)
            if metres > _STRIDE_M:
                self._units.append(seen / metres)
                self._stride[:] = 0
        reckoned, self._reckoned = self._reckoned, False
        if reckoned and (latest := self._driven(*self._frames)):
            return latest  # odom has come as far as the frame before, and must not jump back
        if unit := self._units_per_metre():
            return replace(step, translation=step.translation / unit)
        return step if driven is None else replace(step, translation=driven.translation)

    def drive_on(self) -> Sim3 | None:
        """The odometry's step in metres to the newest frame, in place of a tracked one."""
        step = self._driven(self._frames[0], self._frames[-1])
        self._reckoned |= step is not None
        return step

    def rescale(self, factor: float | None) -> None:
        """Follow a map that has grown by a factor or, with None, that starts afresh."""
        self._units = deque([factor * unit for unit in self._units] if factor else [], _STRIDES)
        self._reckoned &= factor is not None
        self._stride[:] = 0

    def _units_per_metre(self) -> float | None:
        return 1.0 if self._metric else float(np.median(self._units)) if self._units else None

    def _odom_from_camera(self, frame: Frame) -> Sim3 | None:
        return frame.odom_from_base and self._mount and frame.odom_from_base @ self._mount

    def _driven(self, last: Frame, frame: Frame) -> Sim3 | None:
        before, after = self._odom_from_camera(last), self._odom_from_camera(frame)
        return before and after and before.inverse() @ after

    def _turn(self, last: Frame, frame: Frame) -> Array | None:
        if self._imu is None or not 0 < frame.stamp_ns - last.stamp_ns < 1e9 * _GYROSCOPE_CARRIES_S:
            return None
        parts = [part for _, part in self._recent]
        count = sum(stamp_ns > last.stamp_ns for stamp_ns, _ in self._recent)
        samples = joined(parts[-count - 2 :]).samples
        if samples is None or len(samples.stamps_ns) < 2:
            return None
        summed = preintegrate(samples, np.array([last.stamp_ns, frame.stamp_ns]), self._bias)
        mount = self._imu.camera_from_imu.rotation
        return mount @ summed.rotations[0] @ mount.T if summed.covered[0] else None
