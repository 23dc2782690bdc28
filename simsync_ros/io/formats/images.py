"""Colour and depth from sensor_msgs buffers and from compressed images, without ROS.

A `message` is anything with the fields of sensor_msgs/Image.
"""

import re
import struct
from typing import Any

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.formats.rvl import decode_rvl
from simsync_ros.io.formats.video_packets import VideoFrame
from simsync_ros.io.text.decoding import MEGABYTE, shown

MAX_IMAGE_BYTES = 256 * MEGABYTE
MAX_PIXELS = 64_000_000
DEPTH_ENCODINGS = ("16UC1", "32FC1", "64FC1")

_MILLIMETRES = 1000.0
# OpenCV names a Bayer pattern by its second row and column, ROS by its first.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2RGB,
    "bggr": cv2.COLOR_BayerRG2RGB,
    "gbrg": cv2.COLOR_BayerGR2RGB,
    "grbg": cv2.COLOR_BayerGB2RGB,
}
_MOSAIC = re.compile(f"bayer_({'|'.join(_BAYER)})")
_BY_CHANNELS = {1: cv2.COLOR_GRAY2RGB, 3: cv2.COLOR_BGR2RGB, 4: cv2.COLOR_BGRA2RGB}
_PLANAR = {"nv12": cv2.COLOR_YUV2RGB_NV12, "nv21": cv2.COLOR_YUV2RGB_NV21}
# The type of a sample, the samples in a pixel, and OpenCV's conversion to RGB.
_ENCODINGS: dict[str, tuple[str, int, int | None]] = {
    **{
        f"{name}{bits}": (f"u{bits // 8}", channels, conversion)
        for bits in (8, 16)
        for name, channels, conversion in (
            ("rgb", 3, None),
            ("bgr", 3, cv2.COLOR_BGR2RGB),
            ("rgba", 4, cv2.COLOR_RGBA2RGB),
            ("bgra", 4, cv2.COLOR_BGRA2RGB),
            ("mono", 1, cv2.COLOR_GRAY2RGB),
            *((f"bayer_{pattern}", 1, conversion) for pattern, conversion in _BAYER.items()),
        )
    },
    **{
        f"{bits}uc{channels}": (f"u{bits // 8}", channels, conversion)
        for bits in (8, 16)
        for channels, conversion in _BY_CHANNELS.items()
    },
    **dict.fromkeys(("yuv422", "uyvy"), ("u1", 2, cv2.COLOR_YUV2RGB_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), ("u1", 2, cv2.COLOR_YUV2RGB_YUY2)),
    **{name: ("u1", 1, conversion) for name, conversion in _PLANAR.items()},
    "32fc1": ("f4", 1, None),
    "64fc1": ("f8", 1, None),
}
_PNG = b"\x89PNG\r\n\x1a\n"
_JPEG = b"\xff\xd8"
_JPEG_SEGMENT = re.compile(rb"\xff+([^\xff])(..)", re.DOTALL)
_JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_DEPTH_TRANSPORT_HEADER = struct.Struct("<iff")
_RVL_SIZE = struct.Struct("<II")
_COLOR = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR


def check_image(message: Any) -> None:
    """Refuse a message whose encoding is unknown or whose sizes contradict each other."""
    code, channels, _ = _format(message.encoding)
    width, height, step = int(message.width), int(message.height), int(message.step)
    described = f"the {width}x{height} {message.encoding} image"
    _check_size(width, height)
    is_planar = message.encoding.lower() in _PLANAR
    if ((channels == 2 or is_planar) and width % 2) or (is_planar and height % 2):
        raise InputError(f"{described} has an odd size, which this encoding cannot have")
    row_bytes = width * channels * np.dtype(code).itemsize
    if step < row_bytes:
        raise InputError(f"{described} has a step of {step} bytes, but a row needs {row_bytes}")
    if len(message.data) < step * _rows(message):
        raise InputError(
            f"{described} has {len(message.data)} bytes of data, shorter than the "
            f"{step * _rows(message)} it claims"
        )


def unpack(message: Any) -> Array:
    """The checked samples, (H, W) or (H, W, C), without padding and in native byte order."""
    check_image(message)
    code, channels, _ = _format(message.encoding)
    kind = np.dtype((">" if message.is_bigendian else "<") + code)
    rows, width, step = _rows(message), int(message.width), int(message.step)
    padded = np.frombuffer(message.data, np.uint8, rows * step).reshape(rows, step)
    samples = np.ascontiguousarray(padded[:, : width * channels * kind.itemsize]).view(kind)
    shape = (rows, width, channels) if channels > 1 else (rows, width)
    return samples.astype(code, copy=False).reshape(shape)


def to_rgb(pixels: Array, encoding: str) -> Array:
    """(H, W, 3) RGB of 8 or 16 bits from unpacked samples."""
    code, _, conversion = _format(encoding)
    if code.startswith("f"):
        raise InputError(f"{encoding} is an encoding of depth; is this the camera's image topic?")
    return np.ascontiguousarray(pixels) if conversion is None else cv2.cvtColor(pixels, conversion)


def to_metres(pixels: Array, units_per_metre: float | None = None) -> Array:
    """(H, W) float32 metres, with 0 where the sensor saw nothing.

    Unless told otherwise, integers are millimetres and floats are metres, as in REP 118.
    """
    if pixels.ndim != 2 or pixels.dtype.str[1:] not in ("u2", "f4", "f8"):
        channels = pixels.shape[2] if pixels.ndim == 3 else 1
        raise InputError(
            f"a depth image has one channel of 16-bit integers or of floats, but this one has "
            f"{channels} of {pixels.dtype.name}"
        )
    is_integer = pixels.dtype.kind == "u"
    with np.errstate(over="ignore", invalid="ignore"):
        metres = pixels.astype(np.float32)
        metres /= np.float32(units_per_metre or (_MILLIMETRES if is_integer else 1.0))
    saturated = pixels == np.iinfo(np.uint16).max
    metres[saturated if is_integer else saturated | ~((metres > 0) & (metres < np.inf))] = 0
    return metres


def color_of(message: Any) -> Array:
    """(H, W, 3) RGB of 8 or 16 bits from an Image, a CompressedImage or a frame of video."""
    if isinstance(message, VideoFrame):
        return message.rgb()
    if hasattr(message, "format"):
        return decode_color(message.data, message.format)
    return to_rgb(unpack(message), message.encoding)


def depth_of(message: Any, units_per_metre: float | None) -> Array:
    """(H, W) float32 metres from an Image or a CompressedImage."""
    return to_metres(samples_of(message), units_per_metre)


def samples_of(message: Any) -> Array:
    """The values in either, as they are."""
    if isinstance(message, VideoFrame):
        return message.rgb()
    if hasattr(message, "format"):
        return depth_samples(message.data, message.format)
    return unpack(message)


def decode_color(data: Any, message_format: str = "") -> Array:
    """(H, W, 3) RGB of 8 or 16 bits from the bytes of a JPEG, PNG or other image file.

    The pixels stay as the sensor gave them. An orientation tag follows how the camera is held.
    """
    pixels = _decode(bytes(data), _COLOR | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels.dtype not in (np.uint8, np.uint16):
        raise InputError(f"the image holds {pixels.dtype.name}, not 8- or 16-bit colour")
    mosaic = _MOSAIC.match(message_format.lower())  # image_transport compresses it as grey
    layout = "bgr" if pixels.ndim == 3 else mosaic[0] if mosaic else "mono"
    return to_rgb(pixels, f"{layout}{8 * pixels.itemsize}")


def quarter_turns(data: bytes) -> int:
    """How often the file's orientation tag asks to turn its pixels anticlockwise."""
    stored, upright = (_decode(data, _COLOR | flag) for flag in (cv2.IMREAD_IGNORE_ORIENTATION, 0))
    return next((k for k in range(4) if np.array_equal(np.rot90(stored, k), upright)), 0)


def depth_samples(data: Any, message_format: str = "") -> Array:
    """The values in a PNG or TIFF file, or in image_transport's compressedDepth."""
    data, header = bytes(data), _DEPTH_TRANSPORT_HEADER
    if message_format.rstrip().endswith("rvl"):
        start = header.size + _RVL_SIZE.size
        width, height = _RVL_SIZE.unpack_from(data[:start].ljust(start, b"\0"), header.size)
        _check_size(width, height)
        samples = decode_rvl(data[start:], width * height).reshape(height, width)
    elif data.startswith(_PNG, header.size):
        samples = _decode(data[header.size :], cv2.IMREAD_UNCHANGED)
    else:
        return _decode(data, cv2.IMREAD_UNCHANGED)
    # Float depth travels as `gain / depth + offset`. For integers the two hold zero or garbage.
    _, gain, offset = header.unpack_from(data)
    is_quantised = 1 <= gain < np.inf and offset < 1
    if message_format.startswith("32FC1") and not is_quantised:
        raise InputError("the compressed depth is damaged: its header gives no quantisation")
    if message_format.startswith(("16UC1", "mono16")) or not is_quantised:
        return samples
    with np.errstate(all="ignore"):
        return np.where(samples > 0, gain / (samples - offset), 0).astype(np.float32)


def _format(encoding: str) -> tuple[str, int, int | None]:
    if encoding.lower() not in _ENCODINGS:
        raise InputError(
            f"the image encoding {shown(encoding)} is not supported; publish rgb8, bgr8, mono8, "
            "Bayer or YUV 4:2:2, and 16UC1 or 32FC1 for depth"
        )
    return _ENCODINGS[encoding.lower()]


def _rows(message: Any) -> int:
    height = int(message.height)
    return height * 3 // 2 if message.encoding.lower() in _PLANAR else height


def _check_size(width: int, height: int) -> None:
    if width <= 0 or height <= 0:
        raise InputError(f"the image is empty: its size is {width}x{height}")
    if width * height > MAX_PIXELS:
        raise InputError(
            f"the {width}x{height} image is past the limit of {MAX_PIXELS / 1e6:g} megapixels"
        )


def _decode(data: bytes, flags: int) -> Array:
    if size := _announced_size(data):
        _check_size(*size)
    # libpng would write its own complaint about a missing end to the terminal.
    is_whole = bool(data) and (not data.startswith(_PNG) or data.rfind(b"IEND") > 0)
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if is_whole else None
    except cv2.error:
        pixels = None
    if pixels is None:
        raise InputError("the compressed image is damaged, or in a format that OpenCV cannot read")
    _check_size(pixels.shape[1], pixels.shape[0])
    return pixels


def _announced_size(data: bytes) -> tuple[int, int] | None:
    """Width and height from a PNG or JPEG header, so that a huge image is never unpacked."""
    if data.startswith(_PNG):
        return int.from_bytes(data[16:20], "big"), int.from_bytes(data[20:24], "big")
    position = len(_JPEG)
    while data.startswith(_JPEG) and (segment := _JPEG_SEGMENT.match(data, position)):
        if segment[1][0] in _JPEG_FRAME_MARKERS:
            size = data[segment.end() + 1 : segment.end() + 5]
            return int.from_bytes(size[2:], "big"), int.from_bytes(size[:2], "big")
        position = segment.start(2) + max(int.from_bytes(segment[2], "big"), 2)
    return None
