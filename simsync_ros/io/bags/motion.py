"""A bag's fixed transforms, IMU readings and odometry."""

from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.bags import realsense
from simsync_ros.io.bags.bag import TF_KINDS, Bag, Message, stamp_of
from simsync_ros.io.formats.transforms import pose_of
from simsync_ros.io.sensors.imu_messages import other_half, parts_of

IMU, ODOMETRY = "sensor_msgs/msg/Imu", "nav_msgs/msg/Odometry"
FIX = "sensor_msgs/msg/NavSatFix"

_SURVEYED_TF_MESSAGES = 500
_SPARE_IMAGES = 30  # other topics may be recorded later than the images that they go with


class FixedFrames:
    """The transforms on /tf_static, and those on /tf that do not change, as ROS 1 sent them."""

    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, tuple[str, Sim3]] = {}
        self.names: set[str] = set()  # of all frames, moving ones included
        moving = set()
        for topic in bag.topics(*TF_KINDS):
            is_static = topic.endswith("static")
            # Most runs need no TF, and those that do will say which transform they lack.
            with suppress(InputError), closing(bag.messages([topic])) as messages:
                for message in islice(messages, _SURVEYED_TF_MESSAGES):
                    for parent, child, _, pose in _edges(message):
                        self.names |= {parent, child}
                        before = self._parents.get(child, (parent, pose))[1]
                        if not is_static and not _is_same(before, pose):
                            moving.add(child)
                        self._parents[child] = parent, pose
        for child in moving:
            del self._parents[child]
        for topic in bag.topics("geometry_msgs/msg/Transform"):
            stream, reference = realsense.stream_frame(topic), realsense.reference_frame(topic)
            if stream and reference:
                stated = bag.first(topic)
                if stream_from_reference := pose_of(stated.translation, stated.rotation):
                    self._parents[stream] = reference, stream_from_reference.inverse()

    def lookup(self, target: str, source: str) -> Sim3 | None:
        """`target_from_source`, or None if no fixed transforms join them."""
        (root, root_from_target), (other, root_from_source) = map(self._rooted, (target, source))
        return root_from_target.inverse() @ root_from_source if root == other else None

    def _rooted(self, frame: str) -> tuple[str, Sim3]:
        pose, seen = Sim3(), set()
        while frame in self._parents and frame not in seen:
            seen.add(frame)
            frame, parent_from_frame = self._parents[frame]
            pose = parent_from_frame @ pose
        return frame, pose


def imu_topics(bag: Bag, wanted: str | None) -> list[str]:
    """The IMU's one topic, or the gyroscope's and then the accelerometer's."""
    topics = bag.topics(IMU)
    named = {name: other_half(name) for name in topics}
    if not any(other in topics for other in named.values()) and len(topics) == 2:
        named = dict(zip(topics, topics[::-1], strict=True))  # their contents may still tell

    def has(topic: str) -> list[bool]:
        return [any(part or ()) for part in parts_of(bag.first(topic))]

    pairs = {
        name: other
        for name, other in named.items()
        if other and other in topics and not has(name)[1] and has(other) == [False, True]
    }
    if not wanted:  # a driver that unites the halves publishes them as well
        whole = [name for name in topics if name not in (*pairs, *pairs.values())]
        topics = whole or list(pairs)
    chosen = choose(bag, IMU, wanted, "--imu-topic", topics)
    return next((list(pair) for pair in pairs.items() if chosen in pair), [chosen])


def choose(
    bag: Bag, kind: str, wanted: str | None, option: str, among: list[str] | None = None
) -> str:
    """The wanted topic of a type, or the only one."""
    topics = among or bag.topics(kind)
    found = [name for name in topics if not wanted or name.strip("/") == wanted.strip("/")]
    if len(found) > 1:
        raise InputError(
            f"{bag.path} has several topics that fit ({', '.join(found)}); give {option}"
        )
    if not found:
        others = f" {wanted}; it has {', '.join(topics) or 'none'}" if wanted else ""
        raise InputError(f"{bag.path} has no {kind.replace('/msg', '')} topic{others}")
    return found[0]


def alongside(bag: Bag, topics: list[str], images: str, count: int | None) -> Iterator[Message]:
    """The messages of some topics for as long as `count` images last, or the bag is readable."""
    seen = read = 0
    with closing(bag.records([*topics, images] if count else topics)) as records:
        try:
            for record in records:
                if record.topic != images:
                    yield bag.decode(record)
                    read += 1
                elif count and (seen := seen + 1) > count + _SPARE_IMAGES:
                    return
        except InputError:
            if not read:
                raise


def transforms_from(messages: Iterator[Message], frame: str) -> Iterator[tuple[str, int, Sim3]]:
    """The child, stamp and pose of each transform whose parent is `frame`."""
    for message in messages:
        yield from (edge[1:] for edge in _edges(message) if edge[0] == frame)


def _edges(message: Message) -> Iterator[tuple[str, str, int, Sim3]]:
    """A transform that holds NaN joins nothing, and need not be one that matters."""
    edge: Any
    for edge in message.content.transforms:
        if pose := pose_of(edge.transform.translation, edge.transform.rotation):
            parent, child = edge.header.frame_id.lstrip("/"), edge.child_frame_id.lstrip("/")
            yield parent, child, stamp_of(edge), pose


def _is_same(pose: Sim3, other: Sim3) -> bool:
    return np.allclose(pose.rotation, other.rotation) and np.allclose(
        pose.translation, other.translation
    )
