"""Image files with their stamps, as the layouts that are folders list them."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import ReadOptions, Shot
from simsync_ros.io.formats.calibration.stated import naming, size_of
from simsync_ros.io.formats.images import (
    MAX_IMAGE_BYTES,
    decode_color,
    depth_samples,
    quarter_turns,
    to_metres,
)
from simsync_ros.io.formats.index import IMAGE_SUFFIXES, Entry
from simsync_ros.io.formats.trajectory import nearest
from simsync_ros.io.text.decoding import read_bytes


def shots_of(
    images: list[Entry],
    options: ReadOptions,
    depths: list[Path | None] | None = None,
    rights: Sequence[Entry | None] | None = None,
    units_per_metre: float | None = None,
) -> Callable[[], Iterator[Shot]]:
    """The shots of these images, each with its depth file or right image if it has one.

    `units_per_metre` is that of integer depth, where the layout has a custom.
    """
    nothing = [None] * len(images)
    rows = list(zip(images, depths or nothing, rights or nothing, strict=True))
    rows = rows[: options.max_frames]
    # A file that is missing is better known now than after minutes of mapping.
    for image, depth, right in rows:
        for path in filter(None, (image.path, depth, right and right.path)):
            if not os.path.isfile(path):
                raise InputError(f"{str(path)!r} is listed in the index but does not exist")
    scales = options.depth_scale, units_per_metre

    def shots() -> Iterator[Shot]:
        for (stamp, image), depth, right in rows:
            yield Shot(
                stamp,
                str(image),
                partial(_load_image, image),
                partial(_load_depth, depth, *scales) if depth else None,
                partial(_load_image, right.path) if right else None,
                stamp - right.stamp_ns if right else 0,
            )

    return shots


def listed(folder: Path) -> list[Path]:
    """The images in a folder, with 9 before 10. Hidden ones are macOS's resource files."""

    def order(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)]

    files = folder.iterdir() if folder.is_dir() else ()
    images = (f for f in files if f.suffix.lower() in IMAGE_SUFFIXES and f.name[0] != ".")
    return sorted(sorted(images), key=order)


def closest(images: list[Entry], depths: list[Entry], options: ReadOptions) -> list[Path | None]:
    """For each image, the depth file that was taken at the same time, if there is one."""
    indices, gaps = nearest(stamps_of(images), stamps_of(depths) + options.depth_offset_ns)
    pairs = zip(indices, gaps, strict=True)
    return [depths[index].path if options.pairs_depth(gap) else None for index, gap in pairs]


def nearest_of(images: list[Entry], others: list[Entry]) -> list[Entry]:
    """For each image, the other camera's that is nearest in time."""
    return [others[index] for index in nearest(stamps_of(images), stamps_of(others))[0]]


def namesakes(images: list[Entry], others: list[Entry]) -> list[Entry | None]:
    """For each image, the other camera's of the same number."""
    by_name = {other.path.stem: other for other in others}
    return [by_name.get(image.path.stem) for image in images]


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


def image_size(path: Path) -> tuple[int, int]:
    """The width and height of an image file."""
    with naming(path):
        return size_of(_load_image(path))


def tagged_turns(path: Path) -> int:
    """The quarter turns that an image file's orientation tag asks for."""
    with naming(path):
        return quarter_turns(read_bytes(path, MAX_IMAGE_BYTES)) if path.is_file() else 0


def _load_image(path: Path) -> Array:
    return decode_color(read_bytes(path, MAX_IMAGE_BYTES))


def _load_depth(path: Path, scale: float | None, usual_scale: float | None) -> Array:
    with naming(path):
        samples = depth_samples(read_bytes(path, MAX_IMAGE_BYTES))
        if samples.dtype == np.uint16 and scale is None:
            if usual_scale is None:
                raise InputError("its unit is unknown; give --depth-scale (1000 for millimetres)")
            scale = usual_scale
        return to_metres(samples, scale)
