"""The base's own odometry at the stamps of the images."""

import bisect
import threading
from collections import deque
from operator import itemgetter
from typing import Any

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.io.formats.transforms import pose_of
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.text.tables import NANOSECONDS, stamp_text

_LONGEST_GAP_NS = NANOSECONDS // 2
_MARGIN_NS = NANOSECONDS // 20  # for which the last motion is continued
_OTHER_CLOCK_NS = NANOSECONDS
_FASTEST = 100.0  # m/s; a longer step is a reset, or is in another unit
_LEAST_JUMP = 0.2  # m
_SANE_DEVIATIONS = 1e-3, 10.0  # m/s and rad/s; drivers often state a placeholder
_AT_ORIGIN = 0.02  # m


def is_tf(source: str) -> bool:
    """Whether `input.odometry` asks for the transform odom -> base rather than a topic."""
    return source.strip("/") == "tf"


class OdometryStream:
    """Holds recent poses, and interpolates between them. Safe from any thread."""

    def __init__(self, warn: Warn, most_poses: int | None = None) -> None:
        self.frame = ""  # whose poses they are, if the messages say
        self._warn = warn
        self._lock = threading.Lock()
        self._poses: deque[tuple[int, Sim3]] = deque(maxlen=most_poses)
        self._noises: deque[tuple[int, tuple[float, float] | None]] = deque(maxlen=most_poses)
        self._step = 0.0
        self._continued_from_given = Sim3()

    def add_message(self, stamp_ns: int, message: Any) -> None:
        """Take in a nav_msgs/Odometry."""
        self.frame = message.child_frame_id.lstrip("/")
        if not any(message.pose.covariance) and not any(message.twist.covariance):
            self._warn(
                "odometry covariance",
                "the odometry's covariances are all zero; it is not taken to be exact",
            )
        least, most = np.square(_SANE_DEVIATIONS)
        forward, yaw = (float(message.twist.covariance[k]) for k in (0, 35))
        is_sane = least <= forward <= most and least <= yaw <= most
        with self._lock:
            while self._noises and self._noises[-1][0] >= stamp_ns:
                self._noises.pop()
            self._noises.append((stamp_ns, (forward**0.5, yaw**0.5) if is_sane else None))
        if pose := pose_of(message.pose.pose.position, message.pose.pose.orientation):
            self.add(stamp_ns, pose)
        else:
            self._warn("odometry values", "odometry with NaN or an all-zero quaternion is skipped")

    def add(self, stamp_ns: int, odom_from_base: Sim3) -> None:
        """Take in a pose. After a jump, as at a reset to zero, the poses go on from the last."""
        with self._lock:
            if self._poses and stamp_ns <= self._poses[-1][0]:
                if stamp_ns > self._poses[-1][0] - _OTHER_CLOCK_NS:
                    return
                self._poses.clear()  # time jumped back, as when a bag loops
            pose = self._continued_from_given @ odom_from_base
            if self._poses:
                before_ns, before = self._poses[-1]
                step = float(np.linalg.norm(pose.translation - before.translation))
                is_reset = np.linalg.norm(odom_from_base.translation) < _AT_ORIGIN
                # Readings that arrive in bursts have stamps too close to give a speed.
                seconds = max(stamp_ns - before_ns, _MARGIN_NS) / NANOSECONDS
                if step > (_LEAST_JUMP + 3 * self._step if is_reset else _FASTEST * seconds):
                    self._warn(
                        "odometry jump",
                        f"the odometry jumps by {step:.3g} m at {stamp_text(stamp_ns)}, which is "
                        "taken for a reset and left out; check that it is in metres",
                    )
                    self._continued_from_given, pose = before @ odom_from_base.inverse(), before
                else:
                    self._step = step
            self._poses.append((stamp_ns, pose))

    def span(self) -> tuple[int, int] | None:
        """The stamps of the oldest and the newest pose."""
        with self._lock:
            return (self._poses[0][0], self._poses[-1][0]) if self._poses else None

    def noise_at(self, stamp_ns: int) -> tuple[float, float] | None:
        """The driver's standard deviations of the speed and of the yaw rate, if they are sane."""
        with self._lock:
            after = bisect.bisect_left(self._noises, stamp_ns, key=itemgetter(0))
            return self._noises[min(after, len(self._noises) - 1)][1] if self._noises else None

    def at(self, stamp_ns: int) -> Sim3 | None:
        """`odom_from_base`, or None if no poses are near that time."""
        with self._lock:
            if not self._poses:
                return None
            after = bisect.bisect_left(self._poses, stamp_ns, key=itemgetter(0))
            first = max(min(after, len(self._poses) - 1) - 1, 0)
            around = [self._poses[k] for k in range(first, min(first + 2, len(self._poses)))]
        stamps, poses = zip(*around, strict=True)
        rotations, positions = [p.rotation for p in poses], [p.translation for p in poses]
        known = Trajectory(np.array(stamps), np.array(rotations), np.array(positions))
        found = known.at(np.array([stamp_ns]), _LONGEST_GAP_NS, _MARGIN_NS)
        if len(found):
            return Sim3(1.0, found.rotations[0], found.positions[0])
        lag = min((stamp_ns - stamp for stamp in stamps), key=abs) / NANOSECONDS
        if abs(lag) * NANOSECONDS > _LONGEST_GAP_NS / 2:
            self._warn(
                "odometry gap",
                f"the nearest odometry is stamped {lag:+.3f} s before the image at "
                f"{stamp_text(stamp_ns)}; if it is on another clock, add that to "
                "input.odometry_offset",
            )
        return None
