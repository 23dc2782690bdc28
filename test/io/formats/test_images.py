import array
import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from recordings import rvl

from simsync_ros.errors import InputError
from simsync_ros.io.formats.images import (
    color_of,
    decode_color,
    depth_of,
    to_metres,
    to_rgb,
    unpack,
)
from simsync_ros.io.sensors.brightness import Window

RED, GREEN, BLUE = 200, 120, 40
# The same colour in BT.601 with studio swing.
LUMA = round(16 + 0.257 * RED + 0.504 * GREEN + 0.098 * BLUE)
U = round(128 - 0.148 * RED - 0.291 * GREEN + 0.439 * BLUE)
V = round(128 + 0.439 * RED - 0.368 * GREEN - 0.071 * BLUE)
LEVELS = {"r": RED, "g": GREEN, "b": BLUE, "a": 255, "y": LUMA, "u": U, "v": V}


def message(samples, encoding, padding=0, big=False, **changes):
    rows = samples.astype(samples.dtype.newbyteorder(">" if big else "<")).reshape(len(samples), -1)
    rows = np.pad(rows.view(np.uint8), ((0, 0), (0, padding)), constant_values=77)
    fields = {"height": samples.shape[0], "width": samples.shape[1], "step": rows.shape[1]}
    data = array.array("B", rows.tobytes())
    return SimpleNamespace(
        **fields | {"encoding": encoding, "data": data} | changes, is_bigendian=big
    )


def tiled(letters, shape, bits=8):
    tile = np.array([LEVELS[letter] for letter in letters]).reshape(shape) << (bits - 8)
    return np.tile(tile, (8 // shape[0], 12 // shape[1], 1)).astype(f"u{-(-bits // 8)}")


COLOUR = {
    **{
        f"{name}{bits}": tiled(name, (1, 1, len(name)), bits)
        for name in ("rgb", "bgr", "rgba", "bgra")
        for bits in (8, 16)
    },
    **{
        f"bayer_{name}{bits}": tiled(name, (2, 2, 1), bits)
        for name in ("rggb", "bggr", "gbrg", "grbg")
        for bits in (8, 16)
    },
    "8UC3": tiled("bgr", (1, 1, 3)),
    **dict.fromkeys(("yuv422", "uyvy"), tiled("uyvy", (1, 2, 2))),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), tiled("yuyv", (1, 2, 2))),
    "nv12": np.vstack([tiled("y", (1, 1, 1)), tiled("uv", (1, 2, 1))[:4]]),
    "nv21": np.vstack([tiled("y", (1, 1, 1)), tiled("vu", (1, 2, 1))[:4]]),
}


@pytest.mark.parametrize(("padding", "big"), [(0, False), (3, True)])
@pytest.mark.parametrize("encoding", COLOUR)
def test_every_encoding_gives_the_same_colour(encoding, padding, big):
    rgb = Window().eight_bits(color_of(message(COLOUR[encoding], encoding, padding, big, height=8)))
    assert (rgb.shape, rgb.dtype) == ((8, 12, 3), np.uint8)
    assert np.abs(rgb - np.array([RED, GREEN, BLUE])).max() <= 2


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_mono16_keeps_its_brightness_at_any_bit_depth(bits):
    samples = (np.array([[0, 100, 250]]) << (bits - 8)).astype(np.uint16)
    rgb = Window().eight_bits(color_of(message(samples, "mono16", big=True)))
    assert rgb.tolist() == [[[0] * 3, [100] * 3, [250] * 3]]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": bytes(287)}, "287 bytes of data, shorter than the 288"),
        ({"step": 35}, "a row needs 36"),
        ({"height": -1}, "empty"),
        ({"width": 10**5, "height": 10**5}, "limit of 64 megapixels"),
    ],
)
def test_sizes_that_contradict_each_other_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        unpack(message(COLOUR["rgb8"], "rgb8", **changes))


def test_wrong_encodings_are_named():
    with pytest.raises(InputError, match="'h264' is not supported"):
        unpack(message(COLOUR["rgb8"], "h264"))
    with pytest.raises(InputError, match="odd size"):
        unpack(message(COLOUR["yuyv"], "yuyv", width=11))
    with pytest.raises(InputError, match="encoding of depth"):
        to_rgb(np.ones((2, 2), np.float32), "32FC1")
    with pytest.raises(InputError, match="has 3 of uint8"):
        to_metres(COLOUR["rgb8"])


@pytest.mark.parametrize("big", [False, True])
def test_depth_is_metres_with_zero_for_unknown(big):
    integers = unpack(message(np.array([[1500, 0, 65535]], np.uint16), "16UC1", 1, big))
    floats = np.array([[1.5, 0, np.nan, np.inf, -np.inf, -1, 65535]], np.float32)
    assert to_metres(integers).tolist() == [[1.5, 0, 0]]
    assert to_metres(integers, 6000).tolist() == [[0.25, 0, 0]]
    assert to_metres(unpack(message(floats, "32FC1", 2, big))).tolist() == [[1.5] + [0] * 6]


def encoded(suffix, pixels):
    return cv2.imencode(suffix, pixels)[1].tobytes()


@pytest.mark.parametrize(
    ("suffix", "source"), [(".jpg", "bgr8"), (".png", "bgra8"), (".png", "bgr16"), (".bmp", "bgr8")]
)
def test_compressed_images_are_rgb(suffix, source):
    rgb = Window().eight_bits(decode_color(encoded(suffix, COLOUR[source])))
    assert np.abs(rgb - np.array([RED, GREEN, BLUE])).max() <= 2


def compressed_depth(samples, encoding, codec, header):
    data = encoded(".png", samples)
    if codec == "rvl":
        data = struct.pack("<II", *samples.shape[::-1]) + rvl(samples)
    return SimpleNamespace(
        format=f"{encoding}; compressedDepth {codec}".strip(), data=header + data
    )


@pytest.mark.parametrize("codec", ["", "png", "rvl"])
def test_compressed_depth_of_both_kinds(codec):
    gain, offset = 10100.0, 1 - 10100.0 / 10
    header = struct.pack("<iff", 0, gain, offset)
    inverse = np.array([[gain / 2 + offset, 0]], np.uint16)
    assert depth_of(compressed_depth(inverse, "32FC1", codec, header), None).tolist() == [[2, 0]]
    millimetres = np.array([[1500, 0]], np.uint16)
    found = depth_of(compressed_depth(millimetres, "16UC1", codec, header), None)
    assert found.tolist() == [[1.5, 0]]


@pytest.mark.parametrize("data", [b"", b"not an image", encoded(".png", COLOUR["bgr8"])[:60]])
def test_a_damaged_image_is_refused_without_noise(data, capfd):
    with pytest.raises(InputError, match="damaged"):
        decode_color(data)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("suffix", "layout"), [(".png", ">II"), (".jpg", ">HH")])
def test_a_huge_image_is_refused_by_its_header(suffix, layout):
    data = encoded(suffix, np.zeros((33, 33), np.uint8))
    data = data.replace(struct.pack(layout, 33, 33), struct.pack(layout, 30000, 30000), 1)
    with pytest.raises(InputError, match="30000x30000 image is past the limit"):
        decode_color(data)
