"""A bag's files as one stream of decoded messages."""

import logging
import re
import shutil
import tempfile
from collections.abc import Collection, Generator, Iterator
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from simsync_ros.errors import InputError
from simsync_ros.io.bags import realsense
from simsync_ros.io.bags.mcap import McapStorage
from simsync_ros.io.bags.ros1 import Ros1Storage
from simsync_ros.io.bags.sqlite import SqliteStorage
from simsync_ros.io.bags.storage import MAX_RECORD_BYTES, Channel, Record, Storage, zstd
from simsync_ros.io.formats.video_packets import PACKET_KINDS, VideoDecoder, as_packet
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.io.text.yaml_files import read_mapping

IMAGE = "sensor_msgs/msg/Image"
TF_KINDS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

_FURTHER_TYPES = {
    **dict.fromkeys(TF_KINDS, "geometry_msgs/TransformStamped[] transforms"),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "std_msgs/Header header;int32 width;"
    "int32 height;string encoding;uint64 pts;uint8 flags;bool is_bigendian;uint8[] data",
    "foxglove_msgs/msg/CompressedVideo": "builtin_interfaces/Time timestamp;string frame_id;"
    "uint8[] data;string format",
}
_STORAGES: dict[str, Any] = {".bag": Ros1Storage, ".db3": SqliteStorage, ".mcap": McapStorage}
_PART = re.compile(r"(.*?)(?:_(\d+))?\.(bag|db3|mcap)(\.zstd)?")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"  # CDR starts with a zero

_log = logging.getLogger(__name__)


class Message(NamedTuple):
    """A decoded message, and when it was recorded."""

    topic: str
    time_ns: int
    content: Any

    @property
    def stamp_ns(self) -> int:
        """The stamp in its header."""
        return stamp_of(self.content)


def stamp_of(content: Any) -> int:
    """The stamp in a message's header."""
    return int(content.header.stamp.sec) * NANOSECONDS + int(content.header.stamp.nanosec)


class Bag:
    """A ROS 1 bag, or a ROS 2 bag's folder or one of its files.

    The standard messages that we read have not changed since ROS 2 began, so the definitions in
    the bag are never consulted, and those of other topics cannot get in the way.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._unpacked: tempfile.TemporaryDirectory[str] | None = None
        self._storages: list[Storage] = []
        files = _files(path) if path.is_dir() else [path]
        self._is_ros1 = files[0].suffix == ".bag"
        for file in files:
            try:
                with _named_damage(file):
                    self._storages.append(self._open(file))
            except InputError as error:
                if not self._storages or file is not files[-1]:
                    raise
                _log.warning("the last file of the bag is left out: %s", error)
        if any(storage.is_cut for storage in self._storages):
            _log.warning("%s was not closed by its recorder, and is read as far as it goes", path)
        self.channels: dict[str, Channel] = {}
        for topic, channel in (entry for s in self._storages for entry in s.channels.items()):
            count = channel.messages + self.channels.get(topic, Channel("", 0)).messages
            self.channels[topic] = Channel(channel.kind, count)

    def topics(self, *kinds: str) -> list[str]:
        """The topics of these types that have messages."""
        return sorted(name for name, c in self.channels.items() if c.kind in kinds and c.messages)

    def messages(self, topics: Collection[str]) -> Generator[Message, None, None]:
        """The messages of these topics, in the order of recording."""
        with closing(self.records(topics)) as records:
            yield from map(self.decode, records)

    def first(self, topic: str) -> Any:
        """The content of a topic's first message."""
        with closing(self.messages([topic])) as messages:
            for message in messages:
                return message.content
        raise InputError(f"{self.path} has no message on {topic}")

    def records(self, topics: Collection[str]) -> Generator[Record, None, None]:
        """The same before they are decoded."""
        with _named_damage(self.path):
            for storage in self._storages:
                yield from storage.records(topics)

    def decode(self, record: Record) -> Message:
        """One of the `records`."""
        store, kind, data = _types(self._is_ros1), self.channels[record.topic].kind, record.data
        with _named_damage(f"{record.topic} in {self.path}"):
            if self._is_ros1:
                frame = realsense.stream_frame(record.topic)
                if frame and kind == IMAGE:
                    data = realsense.split_image(data)[0]
                content = store.deserialize_ros1(data, kind)
                if frame and hasattr(content, "header"):
                    content.header.frame_id = frame
            else:
                if data.startswith(_ZSTD_MAGIC):
                    data = zstd.ZstdDecompressor().decompress(data, MAX_RECORD_BYTES)
                content = store.deserialize_cdr(data, kind)
        content = as_packet(content) if kind in PACKET_KINDS else content
        return Message(record.topic, record.time_ns, content)

    def images(self, topics: Collection[str]) -> Generator[Message, None, None]:
        """As `messages`, with the packets of video turned into its frames."""
        decoders, time_ns = {topic: VideoDecoder() for topic in topics}, 0
        with closing(self.messages(topics)) as messages:
            for topic, time_ns, content in messages:
                yield from (Message(topic, time_ns, one) for one in decoders[topic].add(content))
        for topic, decoder in decoders.items():
            yield from (Message(topic, time_ns, image) for image in decoder.finish())
            if decoder.fault:
                raise InputError(f"{topic} in {self.path} gives no image: {decoder.fault}")

    def depth_scale(self, topic: str) -> float | None:
        """The values in a metre of a depth topic, where the RealSense SDK has recorded that."""
        if not self._is_ros1 or not realsense.stream_frame(topic):
            return None
        with closing(self.records([topic])) as records:
            unit = realsense.split_image(next(records).data)[1]
        for name in self.topics("std_msgs/msg/Float32"):
            option = realsense.DEPTH_UNIT_OPTION.fullmatch(name)
            if not unit and option and topic.startswith(f"{option[1]}/"):
                unit = self.first(name).data
        return float(f"{1 / unit:.6g}") if unit > 0 else None

    def _open(self, file: Path) -> Storage:
        if file.suffix == ".zstd":
            self._unpacked = self._unpacked or tempfile.TemporaryDirectory(prefix="simsync-")
            packed, file = file, Path(self._unpacked.name, file.stem)
            with zstd.open(packed, "rb") as source, open(file, "wb") as target:
                shutil.copyfileobj(source, target)
        return _STORAGES[file.suffix](file)


def _files(folder: Path) -> list[Path]:
    """The parts of a bag in order. A recorder writes `metadata.yaml` only when it is done."""
    try:
        about = read_mapping(folder / "metadata.yaml")["rosbag2_bagfile_information"]
        listed = [folder / PurePath(name).name for name in about["relative_file_paths"]]
    except (InputError, KeyError, TypeError):
        listed = []
    for file in listed:
        if not file.exists():
            raise InputError(f"{file} is listed in metadata.yaml but does not exist")
    if listed:
        return listed
    # Where a file was being compressed, the plain one is whole; in this order it comes last.
    found = filter(None, (_PART.fullmatch(f.name) for f in sorted(folder.iterdir(), reverse=True)))
    parts = {(p[1], p[3], int(p[2] or 0)): folder / p[0] for p in found if p[0][0] != "."}
    files = [parts[key] for key in sorted(parts)]
    if not files:
        raise InputError(f"{folder} holds no .db3 or .mcap file")
    if len({key[:2] for key in parts}) > 1 or files[0].suffix == ".bag":
        raise InputError(f"{folder} is not one ROS 2 bag; give a file in it, such as {files[0]}")
    return files


@contextmanager
def _named_damage(source: Path | str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the parsers and decompressors share no narrower base
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{source} is damaged or is not a bag: {cause}") from error


@cache
def _types(is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # slow to import

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for kind, fields in _FURTHER_TYPES.items():
        if kind not in store.types:
            store.register(get_types_from_msg(fields.replace(";", "\n"), kind))
    return store
