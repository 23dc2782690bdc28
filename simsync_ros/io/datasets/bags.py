"""ROS 1 bags and ROS 2 bags (SQLite and MCAP), with the camera's topics found by their type."""

import logging
import re
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.recording import MAX_DEPTH_GAP_NS, Layout, ReadOptions, Recording, Shot
from simsync_ros.io.formats import images
from simsync_ros.io.formats.calibration import camera_from_info
from simsync_ros.io.text.tables import NANOSECONDS

_SUFFIXES = (".bag", ".db3", ".mcap")
_IMAGE = "sensor_msgs/msg/Image"
_COMPRESSED = "sensor_msgs/msg/CompressedImage"
_CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
# How many messages one stream may be recorded ahead of the other and still be paired with it.
_PAIRING_WINDOW = 30
_REGISTERED = re.compile("aligned|registered")
_RECTIFIED = re.compile("(?<![a-z])rect(ified)?(?![a-z])")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Topic:
    name: str
    kind: str
    count: int
    first: Any
    is_stamped: bool  # some drivers leave the stamps zero; the time of recording then stands in

    @property
    def frame(self) -> str:
        return self.first.header.frame_id.lstrip("/")

    @property
    def encoding(self) -> str:
        return self.first.encoding if self.kind == _IMAGE else self.first.format

    @property
    def is_depth(self) -> bool:
        if self.encoding.startswith(("mono16", "png")):
            return "depth" in self.name.lower()
        return self.encoding.upper().startswith(images.DEPTH_ENCODINGS)


class _Message(NamedTuple):
    topic: str
    stamp_ns: int
    content: Any


def _recognises(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix in _SUFFIXES
    files = [file for file in sorted(path.iterdir()) if set(file.suffixes) & set(_SUFFIXES)]
    if files and not (path / "metadata.yaml").is_file():
        raise InputError(f"{path} holds a bag but no metadata.yaml; give {files[0]} itself")
    return bool(files)


def _open(path: Path, options: ReadOptions) -> Recording:
    """The images of one topic, with depth and CameraInfo from the topics that belong to it."""
    with _reader(path) as reader:
        topics = _camera_topics(reader)
    pictures = [topic for topic in topics if topic.kind != _CAMERA_INFO]
    image = _image_topic(path, pictures, options.image_topic)
    depth = _depth_topic(path, pictures, image, options.depth_topic) if options.with_depth else None

    def shots() -> Iterator[Shot]:
        stamped = {topic.name: topic.is_stamped for topic in (image, depth) if topic}
        with _reader(path) as reader, closing(_messages(reader, stamped)) as messages:
            pairs = _paired(messages, image.name) if depth else ((m, None) for m in messages)
            for index, (color, partner) in enumerate(pairs):
                yield Shot(
                    color.stamp_ns,
                    f"{path}, message {index} of {image.name}",
                    partial(_load_image, color.content),
                    partial(_load_depth, partner, options.depth_scale) if partner else None,
                )

    infos = [topic for topic in topics if topic.kind == _CAMERA_INFO]
    return Recording(image.count, shots, partial(_camera, path, infos, image) if infos else None)


@contextmanager
def _reader(path: Path) -> Iterator[Any]:
    from rosbags.highlevel import AnyReader  # slow to import, and most inputs are not bags
    from rosbags.typesys import Stores, get_typestore

    try:
        # Bags from before Iron do not carry their types, which have not changed since.
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            yield reader
    except InputError:
        raise
    except Exception as error:  # rosbags lets through what its parsers and decompressors raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} is damaged or is not a bag: {cause}") from error


def _messages(reader: Any, stamped: dict[str, bool]) -> Generator[_Message, None, None]:
    """The messages of the topics in `stamped`, which says whether to trust their headers."""
    connections = [connection for connection in reader.connections if connection.topic in stamped]
    with closing(reader.messages(connections)) as stream:
        for connection, stamp_ns, data in stream:
            content: Any = reader.deserialize(data, connection.msgtype)
            if stamped[connection.topic]:
                stamp_ns = content.header.stamp.sec * NANOSECONDS + content.header.stamp.nanosec
            yield _Message(connection.topic, stamp_ns, content)


def _camera_topics(reader: Any) -> list[_Topic]:
    topics = []
    for name, about in sorted(reader.topics.items()):
        if about.msgtype in (_IMAGE, _COMPRESSED, _CAMERA_INFO):
            with closing(_messages(reader, {name: True})) as messages:
                start = list(islice(messages, 2))
            if start:
                stamped = any(message.stamp_ns for message in start)
                topics.append(
                    _Topic(name, about.msgtype, about.msgcount, start[0].content, stamped)
                )
    return topics


def _image_topic(path: Path, pictures: list[_Topic], wanted: str | None) -> _Topic:
    if wanted:
        return _named(path, pictures, wanted)
    found = [topic for topic in pictures if not topic.is_depth]
    if not found:
        others = f", only depth on {_names(pictures)}" if pictures else ""
        raise InputError(f"{path} has no Image or CompressedImage topic of a camera{others}")
    found = [t for t in found if not re.match("mono|8UC1", t.encoding)] or found
    return _only(path, _without_copies(found), "--image-topic")


def _depth_topic(path: Path, pictures: list[_Topic], image: _Topic, wanted: str | None) -> _Topic:
    if wanted:
        return _named(path, pictures, wanted)
    found = [topic for topic in pictures if topic.is_depth and topic is not image]
    if not found:
        raise InputError(
            f"{path} has no depth topic among {_names(pictures)}; give a depth network with --depth"
        )
    registered = [t for t in found if t.frame == image.frame or _REGISTERED.search(t.name)]
    depth = _only(path, _without_copies(registered or found), "--depth-topic")
    if not registered:
        _log.warning(
            "%s is in frame %r and %s in %r; depth must be registered to the image",
            *(depth.name, depth.frame, image.name, image.frame),
        )
    return depth


def _camera(path: Path, infos: list[_Topic], image: _Topic) -> Camera:
    """The CameraInfo whose name is nearest to the image's, or else whose frame is the same."""

    def kinship(info: _Topic) -> tuple[int, bool]:
        levels = list(zip_longest(info.name.split("/"), image.name.split("/")))
        shared = len(list(takewhile(lambda pair: pair[0] == pair[1], levels)))
        return shared - len(info.name.split("/")), info.frame == image.frame

    best = max(map(kinship, infos))
    info = _only(path, [info for info in infos if kinship(info) == best], "--calibration")
    if best[0] < -1 and not best[1] and len(infos) > 1:
        raise InputError(f"{path} has no CameraInfo for {image.name}; give --calibration")
    try:
        return camera_from_info(info.first, rectified=bool(_RECTIFIED.search(image.name)))
    except InputError as error:
        raise InputError(f"{path}, {info.name}: {error}") from error


def _named(path: Path, topics: list[_Topic], wanted: str) -> _Topic:
    for topic in topics:
        if topic.name.strip("/") == wanted.strip("/"):
            return topic
    raise InputError(f"{path} has no images on {wanted}; it has {_names(topics) or 'none'}")


def _without_copies(topics: list[_Topic]) -> list[_Topic]:
    """Leave out `image/compressed` where `image` itself was recorded."""
    names = {topic.name for topic in topics}
    return [topic for topic in topics if topic.name.rpartition("/")[0] not in names]


def _only(path: Path, topics: list[_Topic], option: str) -> _Topic:
    if len(topics) > 1:
        raise InputError(f"{path} has several topics that fit ({_names(topics)}); give {option}")
    return topics[0]


def _names(topics: list[_Topic]) -> str:
    return ", ".join(topic.name for topic in topics)


def _paired(
    messages: Iterator[_Message], image_topic: str
) -> Iterator[tuple[_Message, _Message | None]]:
    """Each image with the depth closest in time. An image waits until a later depth has come."""
    waiting: deque[_Message] = deque()
    depths: deque[_Message] = deque(maxlen=_PAIRING_WINDOW)

    def pair(image: _Message) -> tuple[_Message, _Message | None]:
        close = [d for d in depths if abs(d.stamp_ns - image.stamp_ns) <= MAX_DEPTH_GAP_NS]
        return image, min(close, key=lambda d: abs(d.stamp_ns - image.stamp_ns), default=None)

    for message in messages:
        (waiting if message.topic == image_topic else depths).append(message)
        while waiting and (
            len(waiting) > _PAIRING_WINDOW
            or (depths and depths[-1].stamp_ns >= waiting[0].stamp_ns)
        ):
            yield pair(waiting.popleft())
    yield from map(pair, waiting)


def _load_image(content: Any) -> Array:
    if hasattr(content, "format"):
        return images.decode_color(content.data)
    return images.to_rgb(images.unpack(content), content.encoding)


def _load_depth(message: _Message, scale: float | None) -> Array:
    content = message.content
    try:
        if hasattr(content, "format"):
            return images.decode_depth(content.data, scale, content.format)
        return images.to_metres(images.unpack(content), scale)
    except InputError as error:
        raise InputError(f"{message.topic}: {error}") from error


LAYOUT = Layout(f"a bag ({' '.join(_SUFFIXES)})", _recognises, _open)
