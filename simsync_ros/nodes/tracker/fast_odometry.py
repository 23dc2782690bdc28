"""Odometry and its TF at the IMU's rate."""

from collections import deque

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.extrapolation import Extrapolator
from simsync_ros.frontend.odometry import Anchor
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.broadcast import Broadcast
from simsync_ros.nodes.tracker.motion_messages import odometry_message

_KEPT_READINGS = 2000
_SHORTEST_PERIOD_NS = 3_900_000  # a faster IMU is integrated whole, and published in part


class FastOdometry:
    """The tracking thread hands over each frame's estimate; the IMU's callback does the rest."""

    def __init__(self, node: SimsyncNode, tf: Broadcast) -> None:
        self.sent_ns = 0
        self._frames, self._tf = node.settings.frames, tf
        self._readings: deque[tuple[int, Array]] = deque(maxlen=_KEPT_READINGS)
        self._latest: tuple[Extrapolator, Anchor] | None = None
        self._running: Extrapolator | None = None
        self._publisher = topics.FAST_ODOMETRY.publisher(node)

    def follow(self, latest: tuple[Extrapolator, Anchor] | None) -> None:
        """Go on from a frame's estimate, or fall silent."""
        self._latest = latest

    def add(self, stamp_ns: int, reading: Array) -> None:
        """Take rates and accelerations (6,) in SI units, on the camera's clock."""
        if self._readings and stamp_ns <= self._readings[-1][0]:  # time has jumped back
            self._readings.clear()
            self.sent_ns = 0
        self._readings.append((stamp_ns, reading))
        if (latest := self._latest) is None:
            return
        extrapolator, anchor = latest
        if extrapolator is self._running:
            extrapolator.add(stamp_ns, reading)
        else:
            self._catch_up(extrapolator)
        if stamp_ns - self.sent_ns < _SHORTEST_PERIOD_NS or not (camera := extrapolator.motion):
            return
        base, self.sent_ns = anchor.odometry(camera), stamp_ns
        if self._publisher.get_subscription_count():
            self._publisher.publish(odometry_message(base, self._frames.odom, self._frames.base))
        self._tf.send(stamp_ns, base.pose, None)

    def _catch_up(self, extrapolator: Extrapolator) -> None:
        """Integrate from the frame's stamp, which lies before the readings that came meanwhile."""
        while len(self._readings) > 1 and self._readings[1][0] <= extrapolator.stamp_ns:
            self._readings.popleft()
        for entry in self._readings:
            extrapolator.add(*entry)
        self._running = extrapolator
