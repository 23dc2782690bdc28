"""Image files with their stamps, as the layouts that are folders list them."""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import MAX_DEPTH_GAP_NS, ReadOptions, Shot
from simsync_ros.io.formats.images import decode_color, depth_samples, to_metres
from simsync_ros.io.formats.index import IMAGE_SUFFIXES, Entry
from simsync_ros.io.formats.trajectory import nearest
from simsync_ros.io.text.decoding import MEGABYTE, read_bytes

MAX_IMAGE_BYTES = 256 * MEGABYTE


def shots_of(
    images: list[Entry],
    options: ReadOptions,
    depths: list[Path | None] | None = None,
    units_per_metre: float | None = None,
) -> Callable[[], Iterator[Shot]]:
    """The shots of these images, each with its depth file if it has one."""
    rows = list(zip(images, depths or [None] * len(images), strict=True))[: options.max_frames]
    # A file that is missing is better known now than after minutes of mapping.
    for path in (path for image, depth in rows for path in (image.path, depth) if path):
        if not os.path.isfile(path):
            raise InputError(f"{str(path)!r} is listed in the index but does not exist")

    def shots() -> Iterator[Shot]:
        for (stamp, image), depth in rows:
            loader = (
                partial(_load_depth, depth, options.depth_scale, units_per_metre) if depth else None
            )
            yield Shot(stamp, str(image), partial(load_image, image), loader)

    return shots


def listed(folder: Path) -> list[Path]:
    """The images in a folder, with 9 before 10. Hidden ones are macOS's resource files."""

    def order(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)]

    files = folder.iterdir() if folder.is_dir() else ()
    images = (f for f in files if f.suffix.lower() in IMAGE_SUFFIXES and f.name[0] != ".")
    return sorted(sorted(images), key=order)


def closest(images: list[Entry], depths: list[Entry]) -> list[Path | None]:
    """For each image, the other file that was taken at the same time, if there is one."""
    indices, gaps = nearest(stamps_of(images), stamps_of(depths))
    pairs = zip(indices, gaps, strict=True)
    return [depths[index].path if gap <= MAX_DEPTH_GAP_NS else None for index, gap in pairs]


def numbered(folder: Path, stamps_ns: list[int], stamp_file: Path) -> list[Entry]:
    """The images in a folder, each stamped by the row whose number, from 0, is its name."""
    entries = []
    for file in listed(folder):
        if not file.stem.isdecimal() or int(file.stem) >= len(stamps_ns):
            raise InputError(f"{stamp_file} has {len(stamps_ns)} stamps, and none for {file}")
        entries.append(Entry(stamps_ns[int(file.stem)], file))
    if not entries:
        raise InputError(f"{folder} holds no images")
    return entries


def stamps_of(entries: list[Entry]) -> Array:
    """The stamps (n,) as int64."""
    return np.array([entry.stamp_ns for entry in entries], np.int64)


def load_image(path: Path) -> Array:
    """(H, W, 3) uint8 RGB."""
    return decode_color(read_bytes(path, MAX_IMAGE_BYTES))


def image_size(path: Path) -> tuple[int, int]:
    """The width and height of an image file."""
    try:
        height, width = load_image(path).shape[:2]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return width, height


def _load_depth(path: Path, scale: float | None, usual_scale: float | None) -> Array:
    data = read_bytes(path, MAX_IMAGE_BYTES)
    try:
        samples = depth_samples(data)
        if samples.dtype == np.uint16 and scale is None:
            if usual_scale is None:
                raise InputError("its unit is unknown; give --depth-scale (1000 for millimetres)")
            scale = usual_scale
        return to_metres(samples, scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
