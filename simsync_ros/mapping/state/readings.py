"""The readings of the IMU and the odometry, which outlast the keyframes that brought them."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Mapping
from operator import itemgetter

from simsync_ros.geometry import Sim3
from simsync_ros.vision.records import SESSION_IDS
from simsync_ros.vision.sensors import Readings, joined

_BY_STAMP = itemgetter(0)


class ReadingLog:
    """Sessions are kept apart, since each has its own clock, biases and odom frame."""

    def __init__(self) -> None:
        self.by_keyframe: dict[int, tuple[int, Readings]] = {}  # with the keyframe's stamp
        self.mounts: Mapping[int, Sim3] = {}  # `base_from_camera` by session, where it is stated
        self._sessions: defaultdict[int, list[tuple[int, Readings]]] = defaultdict(list)

    def add(self, keyframe: int, stamp_ns: int, readings: Readings | None) -> None:
        """Keep what came with a keyframe."""
        if readings is not None and keyframe not in self.by_keyframe:
            self.by_keyframe[keyframe] = stamp_ns, readings
            insort(self._sessions[session_of(keyframe)], (stamp_ns, readings), key=_BY_STAMP)

    def around(self, session: int, first_ns: int, last_ns: int) -> Readings:
        """A session's readings between two stamps, and some on either side."""
        parts = self._sessions[session]
        start = max(bisect_left(parts, first_ns, key=_BY_STAMP) - 1, 0)
        end = bisect_right(parts, last_ns, key=_BY_STAMP) + 1
        return joined([readings for _, readings in parts[start:end]])


def session_of(keyframe: int) -> int:
    """The run of the tracker that made a keyframe."""
    return keyframe // SESSION_IDS
