"""H.264 and H.265 on a topic, where each image needs the messages before it. Decoded by PyAV."""

import re
from dataclasses import dataclass
from typing import Any

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError

# Their types, with the last level that image_transport gives their topics.
PACKET_KINDS = {
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "/ffmpeg",
    "foxglove_msgs/msg/CompressedVideo": "/foxglove",
}

_CODEC = re.compile("[hx][._]?26[45]|hevc|avc", re.IGNORECASE)
# A start code, and the header of the parameter set with which a stream can be joined.
_PARAMETER_SETS = {
    "hevc": re.compile(rb"\x00\x00\x01\x40\x01"),
    "h264": re.compile(rb"\x00\x00\x01[\x27\x47\x67]"),
}
_MOST_DELAY = 64  # packets that a decoder may hold


@dataclass(frozen=True, eq=False)
class Header:
    """The fields of std_msgs/Header."""

    stamp: Any
    frame_id: str


@dataclass(frozen=True, eq=False)
class Packet:
    """The fields of sensor_msgs/CompressedImage."""

    header: Any
    format: str
    data: Any


@dataclass(frozen=True, eq=False)
class VideoFrame:
    """A decoded image under its packet's header."""

    header: Any
    frame: Any

    def rgb(self) -> Array:
        """(H, W, 3) uint8."""
        return self.frame.to_ndarray(format="rgb24")


def as_packet(message: Any) -> Any:
    """A message of PACKET_KINDS with the fields of a CompressedImage; any other as it is."""
    if hasattr(message, "timestamp"):
        return Packet(Header(message.timestamp, message.frame_id), message.format, message.data)
    if hasattr(message, "pts"):
        return Packet(message.header, message.encoding, message.data)
    return message


def codec_of(message: Any) -> str | None:
    """`H.264` or `H.265` for a packet of video. An OAK names its JPEG packets `libx264` too."""
    named = _CODEC.search(getattr(message, "format", ""))
    if not named or bytes(message.data[:2]) == b"\xff\xd8":
        return None
    return "H.265" if named[0].lower().endswith(("5", "hevc")) else "H.264"


class VideoDecoder:
    """Decodes one topic. It must be given every message, in order."""

    def __init__(self) -> None:
        self.fault = ""  # why the packets have given no image yet
        self._has_given = False
        self._av: Any = None
        self._context: Any = None
        self._headers: dict[int, Any] = {}
        self._count = 0

    def add(self, message: Any) -> list[Any]:
        """The images that a message completes, which is the message itself if it is no video."""
        message = as_packet(message)
        if not (codec := codec_of(message)):
            return [message]
        self._av = self._av or _import_av(codec)
        data = bytes(message.data)
        if self._context is None:
            found = (name for name, start in _PARAMETER_SETS.items() if start.search(data))
            if not (name := next(found, None)):
                self.fault = f"the {codec} stream has had no keyframe"
                return []
            self._context = self._av.CodecContext.create(name, "r")
            self._context.thread_count = 1
        if not data:  # an empty packet would end the stream
            return []
        packet = self._av.Packet(data)
        packet.pts = self._count = self._count + 1
        self._headers[self._count] = message.header
        self._headers.pop(self._count - _MOST_DELAY, None)
        if not self._has_given:
            self.fault = f"no packet of the {codec} stream could be decoded"
        return self._decoded(packet)

    def finish(self) -> list[Any]:
        """The images that the decoder still holds at the end."""
        return self._decoded(None) if self._context else []

    def _decoded(self, packet: Any) -> list[Any]:
        try:
            frames = self._context.decode(packet)
        except self._av.FFmpegError:
            return []
        whole = [frame for frame in frames if not frame.is_corrupt and frame.pts in self._headers]
        if whole:
            self.fault, self._has_given = "", True
        return [VideoFrame(self._headers[frame.pts], frame) for frame in whole]


def _import_av(codec: str) -> Any:
    try:
        import av
    except ImportError:
        raise InputError(
            f"the images are {codec} video, which needs PyAV: `pip install av`, or install "
            "simsync_ros with its extra `video`"
        ) from None
    return av
