"""The tracker's two edges of the TF tree, and the watch for other nodes that claim them."""

import threading
import time
from collections import deque

from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import NANOSECONDS, stamp_of, tf_message
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree

_REPEAT_SECONDS = 0.05
_OWN_TRANSFORMS = 1000
_SAME_CLOCK_NS = 10 * NANOSECONDS  # images stamped farther from the node's clock follow another
_JUMP_NS = NANOSECONDS
_STATIC_WAIT_SECONDS = 2.0


class Broadcast:
    """Sends odom -> base for each frame, and map -> odom until withdrawn. Safe from any thread."""

    def __init__(self, node: SimsyncNode, tree: TransformTree, health: Health) -> None:
        self._node, self._tree, self._health = node, tree, health
        self._frames = node.settings.frames
        self._lock = threading.Lock()
        self._own: deque[tuple[object, ...]] = deque(maxlen=_OWN_TRANSFORMS)
        self._root = self._frames.base
        self._static_messages = 0
        self._static_deadline: float | None = None
        self._map_from_odom: Sim3 | None = None
        self._corrected_ns = self._image_ns = self._sent_ns = 0
        self._shares_clock = False
        self._publisher = topics.TF.publisher(node)
        topics.TF.subscribe(node, self._on_tf)
        topics.TF_STATIC.subscribe(node, self._on_static)
        node.every(_REPEAT_SECONDS, self._repeat)

    @property
    def correction_age(self) -> float | None:
        """Seconds since the image that gave map -> odom. None while that is withheld."""
        with self._lock:
            if self._map_from_odom is None:
                return None
            return max(self._present_ns() - self._corrected_ns, 0) / NANOSECONDS

    def note_image(self, stamp_ns: int) -> None:
        """Learn the camera's time from an image, whether or not it is tracked."""
        with self._lock:
            if stamp_ns < self._image_ns:
                self._sent_ns = 0
            self._image_ns = stamp_ns
            self._shares_clock = abs(self._clock_ns() - stamp_ns) < _SAME_CLOCK_NS

    def send(self, stamp_ns: int, odom_from_base: Sim3 | None, map_from_odom: Sim3 | None) -> None:
        """Publish either edge or both. Without a correction, the last one stays."""
        transforms = []
        if odom_from_base and self._frames.publish_odom and not self._awaits_static():
            transforms += self._odom_to_root(stamp_ns, odom_from_base)
        with self._lock:
            if self._frames.publish_map and map_from_odom is not None:
                self._map_from_odom, self._corrected_ns = map_from_odom, stamp_ns
                transforms.append(self._map_to_odom(map_from_odom, is_new=True))
            self._publish(transforms)

    def withdraw_correction(self) -> None:
        """Stop repeating map -> odom, as it belongs to another map or place."""
        with self._lock:
            self._map_from_odom = None

    def _repeat(self) -> None:
        with self._lock:
            if self._map_from_odom is not None:
                self._publish([self._map_to_odom(self._map_from_odom, is_new=False)])

    def _map_to_odom(self, map_from_odom: Sim3, is_new: bool) -> TransformStamped:
        frames = self._frames
        lead_ns = round(frames.map_lead * NANOSECONDS) if self._shares_clock else 0
        stamp_ns = self._present_ns() + lead_ns
        if stamp_ns > self._sent_ns - _JUMP_NS:
            stamp_ns = max(stamp_ns, self._sent_ns + is_new)  # tf2 keeps one value for a stamp
        self._sent_ns = stamp_ns
        return tf_message(stamp_ns, frames.map, frames.odom, map_from_odom)

    def _odom_to_root(self, stamp_ns: int, odom_from_base: Sim3) -> list[TransformStamped]:
        """A frame has one parent, so the edge ends at the top of the base's static chain."""
        frames = self._frames
        chain = self._tree.static_chain(frames.base)
        ours = next((k for k, name in enumerate(chain) if name in (frames.odom, frames.map)), None)
        self._root = root = chain[:ours][-1]
        if ours is not None:
            self._report_rival(chain[ours], root, "publish_odom")
        try:
            base_from_root = self._tree.lookup(frames.base, root, stamp_ns)
        except InputError as error:
            self._health.warn("root", f"TF is wrong on the way {root} -> {frames.base}: {error}")
            return []
        if base_from_root is None:
            return []
        return [tf_message(stamp_ns, frames.odom, root, odom_from_base @ base_from_root)]

    def _awaits_static(self) -> bool:
        """In tf2, one transform to a frame that has a static parent would cut that off for good."""
        now = time.monotonic()
        self._static_deadline = self._static_deadline or now + _STATIC_WAIT_SECONDS
        if now > self._static_deadline:
            return False
        topic = self._node.resolve_topic_name(topics.TF_STATIC.name)
        return self._node.count_publishers(topic) > self._static_messages

    def _publish(self, transforms: list[TransformStamped]) -> None:
        if transforms:
            self._own.extendleft(map(_identity, transforms))
            self._publisher.publish(TFMessage(transforms=transforms))

    def _present_ns(self) -> int:
        return self._clock_ns() if self._shares_clock else self._image_ns

    def _clock_ns(self) -> int:
        return self._node.get_clock().now().nanoseconds

    def _on_static(self, message: TFMessage) -> None:
        self._tree.add_static(message)
        self._static_messages += 1

    def _on_tf(self, message: TFMessage) -> None:
        frames = self._frames
        claimed = {frames.odom: "publish_map"} if frames.publish_map else {}
        if frames.publish_odom:
            claimed |= dict.fromkeys((frames.base, self._root), "publish_odom")
        for transform in message.transforms:
            child = transform.child_frame_id.lstrip("/")
            if child not in claimed:
                self._tree.add(transform)
                continue
            with self._lock:
                is_own = _identity(transform) in self._own
            if not is_own:
                self._report_rival(transform.header.frame_id, child, claimed[child])

    def _report_rival(self, parent: str, child: str, switch: str) -> None:
        self._health.warn(
            f"rival {switch}",
            f"another node publishes {parent} -> {child} too; "
            f"set frames.{switch} to false to use that",
        )


def _identity(transform: TransformStamped) -> tuple[object, ...]:
    """Enough to tell our own, which come back to us, from another node's at the same stamp."""
    pose = transform.transform
    stamp_ns = stamp_of(transform.header.stamp)
    return stamp_ns, transform.child_frame_id, pose.translation.x, pose.rotation.w
