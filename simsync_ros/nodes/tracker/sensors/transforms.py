"""Looking up transforms on /tf and /tf_static. tf2_ros has no wheel, so this stands in for it."""

import bisect
import threading
from collections import deque

from geometry_msgs.msg import TransformStamped
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.nodes.common.conversions import NANOSECONDS, pose_from, stamp_of

_HISTORY = 2000
_HOLD_NS = NANOSECONDS // 5  # a moving transform is taken to stand this long past its ends
_JUMP_NS = NANOSECONDS


class TransformTree:
    """The recent transforms of every frame to its parent. Safe from any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parents: dict[str, str] = {}
        self._static: dict[str, TransformStamped] = {}
        self._static_poses: dict[str, Sim3] = {}  # of those that have been looked up
        self._moving: dict[str, deque[TransformStamped]] = {}

    def add_static(self, message: TFMessage) -> None:
        """Take in a message from /tf_static."""
        with self._lock:
            for transform in message.transforms:
                child = self._attach(transform)
                self._static[child] = transform
                self._static_poses.pop(child, None)
                self._moving.pop(child, None)

    def add(self, transform: TransformStamped) -> None:
        """Take in a transform from /tf."""
        with self._lock:
            child = self._attach(transform)
            self._static.pop(child, None)
            history = self._moving.setdefault(child, deque(maxlen=_HISTORY))
            if history and _stamp(transform) < _stamp(history[-1]) - _JUMP_NS:
                history.clear()
            if not history or _stamp(transform) > _stamp(history[-1]):
                history.append(transform)

    def lookup(self, target: str, source: str, stamp_ns: int) -> Sim3 | None:
        """`target_from_source` at a time, or None if nothing joins them then."""
        with self._lock:
            above_target, above_source = self._ancestors(target), self._ancestors(source)
            common = next((frame for frame in above_source if frame in above_target), None)
            if common is None:
                return None
            common_from_target = self._climb(above_target[: above_target.index(common)], stamp_ns)
            common_from_source = self._climb(above_source[: above_source.index(common)], stamp_ns)
        if common_from_target is None or common_from_source is None:
            return None
        return common_from_target.inverse() @ common_from_source

    def frames(self) -> set[str]:
        """All that TF has named."""
        with self._lock:
            return {*self._parents, *self._parents.values()}

    def static_chain(self, frame: str) -> list[str]:
        """A frame and those above it, for as far as the transforms are static."""
        with self._lock:
            chain = self._ancestors(frame)
            top = next((k for k, name in enumerate(chain) if name not in self._static), len(chain))
        return chain[: top + 1]

    def _attach(self, transform: TransformStamped) -> str:
        child, parent = transform.child_frame_id.lstrip("/"), transform.header.frame_id.lstrip("/")
        if self._parents.get(child) != parent:
            self._parents[child] = parent
            self._moving.pop(child, None)
        return child

    def _ancestors(self, frame: str) -> list[str]:
        chain = [frame]
        while (parent := self._parents.get(chain[-1])) is not None and parent not in chain:
            chain.append(parent)
        return chain

    def _climb(self, frames: list[str], stamp_ns: int) -> Sim3 | None:
        pose = Sim3()
        for frame in frames:
            parent_from_frame = self._at(frame, stamp_ns)
            if parent_from_frame is None:
                return None
            pose = parent_from_frame @ pose
        return pose

    def _at(self, frame: str, stamp_ns: int) -> Sim3 | None:
        if frame in self._static:
            if frame not in self._static_poses:
                self._static_poses[frame] = pose_from(self._static[frame].transform)
            return self._static_poses[frame]
        history = self._moving[frame]
        after = bisect.bisect_left(history, stamp_ns, key=_stamp)
        if after in (0, len(history)):
            end = history[min(after, len(history) - 1)]
            return pose_from(end.transform) if abs(_stamp(end) - stamp_ns) <= _HOLD_NS else None
        earlier, later = history[after - 1], history[after]
        share = (stamp_ns - _stamp(earlier)) / (_stamp(later) - _stamp(earlier))
        return _between(pose_from(earlier.transform), pose_from(later.transform), share)


def _between(start: Sim3, end: Sim3, share: float) -> Sim3:
    turn = Rotation.from_matrix(start.rotation.T @ end.rotation).as_rotvec()
    position = (1 - share) * start.translation + share * end.translation
    return Sim3(1.0, start.rotation @ exp_rotation(share * turn), position)


def _stamp(transform: TransformStamped) -> int:
    return stamp_of(transform.header.stamp)
