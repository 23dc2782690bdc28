"""Which of a bag's topics are the camera, its depth, its second camera and their calibrations."""

import re
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile, zip_longest
from typing import Any

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.io.bags.bag import IMAGE, Bag
from simsync_ros.io.formats.images import DEPTH_ENCODINGS, samples_of
from simsync_ros.io.formats.video_packets import PACKET_KINDS
from simsync_ros.io.sensors.depth import is_registered
from simsync_ros.io.sensors.depth_or_picture import Content, content_by_name, content_by_values

_COMPRESSED = "sensor_msgs/msg/CompressedImage"
_CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
# What tells the two cameras of a pair apart, in the names of common drivers and data sets.
_SIDES = (
    ("left", "right"),
    ("cam0", "cam1"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("Infrared_1", "Infrared_2"),
    ("Fisheye_1", "Fisheye_2"),
)


@dataclass(frozen=True, eq=False)
class Topic:
    """A topic of images or of CameraInfo, with its first message."""

    name: str
    count: int
    first: Any
    is_stamped: bool  # some drivers leave the stamps zero; the time of recording then stands in

    @property
    def frame(self) -> str:
        """Its `frame_id`, without the slash of ROS 1."""
        return self.first.header.frame_id.lstrip("/")

    @property
    def encoding(self) -> str:
        """That of a raw image, or the format of a compressed one."""
        return self.first.format if hasattr(self.first, "format") else self.first.encoding

    @cached_property
    def content(self) -> Content:
        """What its images show: by their encoding, else their name, else their values."""
        encoding = self.encoding.upper()
        is_usual_depth = encoding.startswith(DEPTH_ENCODINGS) or "COMPRESSEDDEPTH" in encoding
        if not is_usual_depth and not encoding.startswith(("MONO16", "PNG")):
            return Content.PICTURE
        try:
            values = samples_of(self.first)
        except InputError:  # named if the topic is read
            values = np.zeros((1, 1), np.uint16)
        if values.ndim > 2 or values.dtype == np.uint8:
            return Content.PICTURE
        found = content_by_name(self.name) or content_by_values(values)
        if found is Content.PICTURE and values.dtype.kind == "f":
            return Content.OTHER
        return found or (Content.DEPTH if is_usual_depth else Content.PICTURE)


class CameraTopics:
    """Chooses among the topics by their types, encodings and names, or asks for an option."""

    def __init__(self, bag: Bag) -> None:
        self._path = bag.path
        self._unreadable: dict[str, InputError] = {}
        self._pictures = self._survey(bag, IMAGE, _COMPRESSED, *PACKET_KINDS)
        self._infos = self._survey(bag, _CAMERA_INFO)
        self.depths = [topic for topic in self._pictures if topic.content is Content.DEPTH]
        cameras = _without_copies([t for t in self._pictures if t.content is Content.PICTURE])
        self._cameras = cameras
        self.lefts = [topic for topic in cameras if self.right_of(topic)]

    def image(self, wanted: str | None, of_pair: bool) -> Topic:
        """The camera to track; of a pair, the left one."""
        if wanted:
            return self.named(wanted)
        if not self._cameras:
            for error in self._unreadable.values():
                raise error
            others = f", only depth on {_names(self._pictures)}" if self._pictures else ""
            raise InputError(
                f"{self._path} has no Image or CompressedImage topic of a camera{others}"
            )
        rights = [self.right_of(topic) for topic in self.lefts]
        found = self.lefts if of_pair else []
        found = found or [topic for topic in self._cameras if topic not in rights]
        colour = [topic for topic in found if not re.match("mono|(8|16)UC1", topic.encoding)]
        return self._only(colour or found, "--image-topic")

    def right_of(self, left: Topic) -> Topic | None:
        """The camera whose name makes it the other of a pair."""
        names = {left.name.replace(*side) for side in _SIDES} - {left.name}
        return next((topic for topic in self._pictures if topic.name in names), None)

    def right(self, left: Topic, wanted: str | None) -> Topic | None:
        """The second camera."""
        return self.named(wanted) if wanted else self.right_of(left)

    def why_no_right(self, left: Topic) -> str:
        """What to say if there is none, unless the bag has no other camera at all."""
        if len(self._cameras) < 2:
            return ""
        return (
            f"{self._path} has no topic named like a right camera to {left.name}; choose among "
            f"{_names(self._pictures)} with --image-topic and --right-topic"
        )

    def depth(self, image: Topic, wanted: str | None) -> Topic:
        """The depth images, by preference those that are registered to `image`."""
        if wanted:
            return self.named(wanted)
        if not (found := [topic for topic in self.depths if topic is not image]):
            raise InputError(
                f"{self._path} has no depth topic among {_names(self._pictures)}; give a depth "
                "network with --depth"
            )
        registered = [t for t in found if is_registered(t.name, t.frame, image.frame)]
        return self._only(_without_copies(registered or found), "--depth-topic")

    def info(self, image: Topic, may_be_sole: bool = False) -> Topic | None:
        """The CameraInfo whose name is nearest to the image's, or else whose frame is the same.

        With `may_be_sole`, the bag's only one is taken whatever its name and frame.
        """

        def kinship(info: Topic) -> tuple[int, bool]:
            levels = list(zip_longest(info.name.split("/"), image.name.split("/")))
            shared = len(list(takewhile(lambda pair: pair[0] == pair[1], levels)))
            return shared - len(info.name.split("/")), info.frame == image.frame

        best = max(map(kinship, self._infos), default=None)
        if best is None or not (best[0] >= -1 or best[1] or (may_be_sole and len(self._infos) < 2)):
            return None
        return self._only([info for info in self._infos if kinship(info) == best], "--calibration")

    def named(self, wanted: str) -> Topic:
        """The images that the user asked for."""
        for topic in self._pictures:
            if topic.name.strip("/") == wanted.strip("/"):
                return topic
        raise self._unreadable.get(wanted.strip("/")) or InputError(
            f"{self._path} has no images on {wanted}; it has {_names(self._pictures) or 'none'}"
        )

    def _survey(self, bag: Bag, *kinds: str) -> list[Topic]:
        topics = []
        for name in bag.topics(*kinds):
            try:
                with closing(bag.messages([name])) as messages:
                    start = list(islice(messages, 2))
            except InputError as error:
                self._unreadable[name.strip("/")] = error
                continue
            if start:
                is_stamped = any(message.stamp_ns for message in start)
                count = bag.channels[name].messages
                topics.append(Topic(name, count, start[0].content, is_stamped))
        return topics

    def _only(self, topics: list[Topic], option: str) -> Topic:
        if len(topics) > 1:
            raise InputError(
                f"{self._path} has several topics that fit ({_names(topics)}); give {option}"
            )
        return topics[0]


def _without_copies(topics: list[Topic]) -> list[Topic]:
    """Leave out `image/compressed` where `image` itself was recorded."""
    names = {topic.name for topic in topics}
    return [topic for topic in topics if topic.name.rpartition("/")[0] not in names]


def _names(topics: list[Topic]) -> str:
    return ", ".join(topic.name for topic in topics)
