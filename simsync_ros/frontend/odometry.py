"""The estimator's camera poses as the odometry of a robot's base, after REP 103 and REP 105."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.estimator.state import exp, lever
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL

_ORIGIN = 1e-8 * np.eye(6)  # a filter would take zero for perfection
_RESTART = 1e-4 * np.eye(6)  # of the step from one run of the estimator to the next


@dataclass(frozen=True, eq=False)
class Anchor:
    """Where one run of the estimator lies in `odom`."""

    odom_from_run: Sim3
    base_from_camera: Sim3
    position: Array = field(default_factory=lambda: np.zeros(3))  # of the base when it began
    covariance: Array = field(default_factory=lambda: _ORIGIN)  # of the base's pose there

    def odometry(self, camera: Motion) -> Motion:
        """The base's motion in `odom`."""
        base = camera.of_mounted(self.base_from_camera.inverse()).seen_from(self.odom_from_run)
        arm = lever(base.pose.translation - self.position)
        return replace(base, covariance=base.covariance + arm @ self.covariance @ arm.T)


class OdometryFrame:
    """Keeps `odom` continuous over runs of the estimator, and level if they know gravity."""

    def __init__(self, recall: Callable[[int], Sim3 | None] = lambda _: None) -> None:
        """`recall` gives the `odom_from_base` to go on from at a stamp, if there is one."""
        self.base_from_camera = BODY_FROM_OPTICAL
        self.mounted = False  # whether that is known, and not assumed
        self.anchor: Anchor | None = None
        self._recall, self._run = recall, object()
        self._last: Motion | None = None
        self._level = False

    def set_mount(self, mount: Sim3) -> None:
        """Take a known `base_from_camera`."""
        if (anchor := self.anchor) is not None:
            frame = anchor.odom_from_run
            if not self.mounted and not self._level:
                # One jump is better than an odom frame that leans for good.
                frame = frame @ BODY_FROM_OPTICAL.inverse() @ mount
            self.anchor = replace(anchor, odom_from_run=frame, base_from_camera=mount)
        self.base_from_camera, self.mounted = mount, True

    def follow(self, camera: Motion, run: object, level: bool) -> Motion:
        """The base's motion. `run` names the estimator's frame, whose z is up if it is `level`."""
        if self.anchor is None or run != self._run:
            self.anchor, self._run, self._level = self._anchored(camera, level), run, level
        self._last = self.anchor.odometry(camera)
        return self._last

    def _anchored(self, camera: Motion, level: bool) -> Anchor:
        last, mount = self._last, self.base_from_camera
        start = last.pose if last else self._recall(camera.stamp_ns) or Sim3()
        base = camera.pose @ mount.inverse()
        turn = start.rotation @ base.rotation.T
        if level:  # the turn about z that is nearest to it
            yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
            turn = exp(np.array([0, 0, yaw]))
        odom_from_run = Sim3(1.0, turn, start.translation - turn @ base.translation)
        covariance = last.covariance + _RESTART if last else _ORIGIN
        return Anchor(odom_from_run, mount, start.translation, covariance)
