"""The ROS 1 bags of the RealSense SDK and its Viewer, which have neither frame ids nor TF."""

import re
import struct

DEPTH_UNIT_OPTION = re.compile(r"(/device_\d+/sensor_\d+)/option/Depth[ _]Units/value")

_STREAM = re.compile(r"/(device_\d+)/sensor_\d+/([A-Za-z]+_\d+)/(.+)")
_LENGTH, _UNIT = struct.Struct("<I"), struct.Struct("<f")
# In an Image, the bytes before each field that states its own length: frame_id, encoding, data.
_BEFORE_SIZED_FIELDS = 12, 8, 5


def stream_frame(topic: str) -> str | None:
    """A name for the optical frame of the stream that a topic belongs to, in such a bag."""
    found = _STREAM.fullmatch(topic)
    return f"{found[1]}/{found[2]}_optical" if found else None


def reference_frame(topic: str) -> str | None:
    """For a stream's topic `tf/N`, the frame whose points its transform takes into the stream's."""
    found = _STREAM.fullmatch(topic)
    return f"{found[1]}/{found[3]}" if found and found[3].startswith("tf/") else None


def split_image(data: bytes) -> tuple[bytes, float]:
    """A standard Image, and the metres in a depth value that newer SDKs append to it, or 0."""
    end = 0
    for fixed in _BEFORE_SIZED_FIELDS:
        end += fixed + _LENGTH.size + _LENGTH.unpack_from(data, end + fixed)[0]
    if len(data) == end + _UNIT.size:
        return data[:end], _UNIT.unpack_from(data, end)[0]
    return data, 0.0
