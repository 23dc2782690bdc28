"""A subscription that fits itself to its publishers, and can say why it hears nothing."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from simsync_ros.io.formats.video_packets import PACKET_KINDS
from simsync_ros.nodes.common.compatibility import SubscriptionEventCallbacks, with_message_info
from simsync_ros.nodes.common.topics import CAMERA_INFO, Topic

_COMPRESSED_SUFFIXES = {
    "image": "/compressed",
    "right/image": "/compressed",
    "depth": "/compressedDepth",
}
_MOST_SUGGESTIONS = 4


@dataclass(frozen=True)
class _Choice:
    name: str
    kind: Any
    reliable: bool
    latched: bool = False


class Listener:
    """Listens to one of a sensor's topics.

    A best-effort subscription would match every publisher, but it loses most large images where
    a reliable one has them sent again, and it misses a calibration that was latched.
    """

    def __init__(
        self, node: Node, topic: Topic, callback: Callable[[Any], None], reliability: str = "auto"
    ) -> None:
        self.name = node.resolve_topic_name(topic.name)
        self.heard_at = time.monotonic()
        self.lost = 0  # published, and never received
        self._number: int | None = None
        self._sent_ns = 0  # of the last message, by its publisher's clock
        self._heard_before: tuple[int, int] | None = None  # both, until a replay has passed them
        self._publishers = 0
        self._node, self._topic, self._callback = node, topic, callback
        self._reliability = reliability
        self._kinds = {_type_name(topic.kind): topic.kind}
        self._names = [self.name]
        if topic.name in _COMPRESSED_SUFFIXES:
            self._kinds[_type_name(CompressedImage)] = CompressedImage
            self._names.append(self.name + _COMPRESSED_SUFFIXES[topic.name])
        if _COMPRESSED_SUFFIXES.get(topic.name) == "/compressed":
            for type_name, suffix in PACKET_KINDS.items():
                package, _, kind = type_name.split("/")
                with suppress(ImportError):  # a robot that publishes the type has its package
                    self._kinds[type_name] = getattr(import_module(f"{package}.msg"), kind)
                self._names.append(self.name + suffix)
        self._choice = self._fitting() or _Choice(
            self.name, topic.kind, reliability != "best_effort"
        )
        self._subscribe()

    def adapt(self) -> None:
        """Subscribe anew if the publishers call for another type or QoS."""
        choice = self._fitting()
        publishers = self._node.count_publishers(self._choice.name)
        if publishers < self._publishers:
            self._number = None
        self._publishers = publishers
        if choice and choice != self._choice:
            self._node.destroy_subscription(self._subscription)
            number = self._number if choice.latched else None
            self._heard_before = (number, self._sent_ns) if number else None
            self._choice, self._number = choice, None
            self._subscribe()

    def explain_silence(self) -> str:
        """The likely cause of hearing nothing, and its cure."""
        name = self._choice.name
        publishers = self._node.get_publishers_info_by_topic(name)
        if not publishers:
            return f"nobody publishes {self.name}; {self._suggestion()}"
        usable = [entry for entry in publishers if entry.topic_type in self._kinds]
        if not usable and (kind := publishers[0].topic_type) in PACKET_KINDS:
            return f"{name} carries video as {kind}; install the package {kind.partition('/')[0]}"
        if not usable:
            return (
                f"{name} carries {publishers[0].topic_type}, not {' or '.join(self._kinds)}; "
                f"{self._suggestion()}"
            )
        if self._reliability == "reliable" and not _all_reliable(usable):
            return (
                f"QoS mismatch on {name}: {usable[0].node_name} publishes best effort and "
                "input.reliability is reliable; set it to auto"
            )
        cures = {
            CameraInfo: "if it was sent only once, publish it transient local or set "
            "input.calibration",
            Image: "check that the camera runs, and give its driver the DDS profile "
            "config/fastdds.xml, as default buffers lose large images",
        }
        cure = cures.get(self._topic.kind, "check that its driver runs")
        return f"{usable[0].node_name} offers {name} but nothing arrives; {cure}"

    def _fitting(self) -> _Choice | None:
        for name in self._names:
            offers = self._node.get_publishers_info_by_topic(name)
            for type_name, kind in self._kinds.items():
                if publishers := [entry for entry in offers if entry.topic_type == type_name]:
                    reliable = self._reliability == "reliable" or (
                        self._reliability == "auto" and _all_reliable(publishers)
                    )
                    latched = kind is CameraInfo and all(
                        entry.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                        for entry in publishers
                    )
                    return _Choice(name, kind, reliable, latched)
        return None

    def _subscribe(self) -> None:
        choice, qos = self._choice, QoSProfile(depth=self._topic.depth)
        if not choice.reliable:
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
        if choice.latched:
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        # Remapping the resolved name a second time could lead elsewhere.
        name = self._topic.name if choice.name == self.name else choice.name
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # `adapt` mends a mismatch
        self._subscription = self._node.create_subscription(
            choice.kind, name, with_message_info(self._receive), qos, event_callbacks=quiet
        )

    def _receive(self, message: Any, info: Any) -> None:
        self.heard_at = time.monotonic()
        number = info.get("publication_sequence_number")  # not every middleware gives one
        self._sent_ns = info.get("source_timestamp", 0)
        if self._is_replayed(number, self._sent_ns):
            return
        if number and self._number and self._publishers <= 1:
            self.lost += max(number - self._number - 1, 0)
        self._number = number
        self._callback(message)

    def _is_replayed(self, number: int | None, sent_ns: int) -> bool:
        """A latched publisher gives a new subscription all that it keeps, superseded or not."""
        if not number or self._heard_before is None:
            return False
        last_number, last_ns = self._heard_before
        is_old = number <= last_number and sent_ns <= last_ns
        if not is_old or number == last_number:
            self._heard_before = None
        return is_old

    def _suggestion(self) -> str:
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if set(types) & set(self._kinds)
            and "/simsync/" not in name
            and name != self.name
            and self._node.count_publishers(name)
        ]
        if not others:
            return "start its driver, and check that it has the same ROS_DOMAIN_ID"
        return f"remap {self._topic.name} to one of {', '.join(others[:_MOST_SUGGESTIONS])}"


def info_topic(node: Node, images: Topic, info: Topic) -> Topic:
    """A camera's CameraInfo. If only its images are remapped, it is beside them, as is usual."""

    def is_remapped(topic: Topic) -> bool:
        plain = node.resolve_topic_name(topic.name, only_expand=True)
        return node.resolve_topic_name(topic.name) != plain

    if is_remapped(info) or not is_remapped(images):
        return info
    name = re.sub(
        "/(compressed(Depth)?|ffmpeg|foxglove)$", "", node.resolve_topic_name(images.name)
    )
    beside = f"{name.rpartition('/')[0]}/camera_info"
    is_main_cameras = beside == node.resolve_topic_name(CAMERA_INFO.name)
    return info if is_main_cameras else replace(info, name=beside)


def _all_reliable(publishers: Sequence[Any]) -> bool:
    return all(entry.qos_profile.reliability == ReliabilityPolicy.RELIABLE for entry in publishers)


def _type_name(kind: Any) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
