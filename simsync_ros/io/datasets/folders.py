"""Folders of images: TUM's layout with its index files, or the images alone."""

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import (
    DEFAULT_FPS,
    MAX_DEPTH_GAP_NS,
    ReadOptions,
    Recording,
    Shot,
)
from simsync_ros.io.formats.images import decode_color, depth_samples, to_metres
from simsync_ros.io.formats.trajectory import nearest
from simsync_ros.io.text.decoding import MEGABYTE, lines, read_bytes, read_text, shown
from simsync_ros.io.text.tables import NANOSECONDS, stamp_ns, starts_like_number

MAX_INDEX_BYTES = 64 * MEGABYTE
MAX_IMAGE_BYTES = 256 * MEGABYTE
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")

_TUM_UNITS_PER_METRE = 5000.0
_IMAGE_FOLDERS = ("rgb", "color", "images", ".")
# A comma before digits and another separator is a decimal comma, which `stamp_ns` then names.
_INDEX_ROW = re.compile(r"""["']?(\d+,\d+(?=["\s;])|[^\s,;|"']*)["']?[\s,;|]*(.*)""")
_ROW_END = re.compile(r"""(\s#.*)?[\s,;]*$""")
_STAMP_AS_NAME = re.compile(r"\d{1,10}\.\d+|1\d{18}")


class _Entry(NamedTuple):
    stamp_ns: int
    path: Path


def open_folder(folder: Path, options: ReadOptions) -> Recording:
    """Read `rgb.txt` and `depth.txt` if there are such, or else list the image files."""
    is_indexed = (folder / "rgb.txt").exists()
    if is_indexed:
        images = _read_index(folder / "rgb.txt")
    else:
        images = _stamped(_image_files(folder), options.fps)
    depths: list[Path | None] = [None] * len(images)
    if options.with_depth and is_indexed:
        if not (folder / "depth.txt").exists():
            raise InputError(f"{folder} has no depth.txt; give a depth network with --depth")
        depths = _closest(images, _read_index(folder / "depth.txt"))
    elif options.with_depth:
        depths = _unindexed_depths(folder, images)
    images, depths = images[: options.max_frames], depths[: options.max_frames]
    # A file that is missing is better known now than after minutes of mapping.
    for path in (*(image.path for image in images), *filter(None, depths)):
        if not os.path.isfile(path):
            raise InputError(f"{str(path)!r} is listed in the index but does not exist")
    load_depth = partial(_load_depth, scale=options.depth_scale, is_tum=is_indexed)

    def shots() -> Iterator[Shot]:
        for (stamp, image), depth in zip(images, depths, strict=True):
            loader = partial(load_depth, depth) if depth else None
            yield Shot(stamp, str(image), partial(_load_image, image), loader)

    truth = folder / "groundtruth.txt"
    return Recording(len(images), shots, ground_truth=truth if truth.exists() else None)


def _read_index(index: Path) -> list[_Entry]:
    """Rows of `timestamp filename`, sorted by time."""
    entries: list[_Entry] = []
    for line_number, line in lines(read_text(index, MAX_INDEX_BYTES)):
        row = _INDEX_ROW.fullmatch(line)
        assert row  # every part of the pattern may be empty
        stamp, name = row[1], _ROW_END.sub("", row[2], count=1).strip("\"'").replace("\\", "/")
        names_image = (name or stamp).lower().endswith(IMAGE_SUFFIXES)
        if not entries and not names_image and not starts_like_number(stamp):
            continue
        if not name or stamp.lower().endswith(IMAGE_SUFFIXES):
            raise InputError(
                f"{index}, line {line_number}: expected `timestamp filename`, found {shown(line)}"
            )
        entries.append(_Entry(stamp_ns(stamp, index, line_number), _locate(index.parent, name)))
    if not entries:
        raise InputError(f"{index} lists no images (rows of: timestamp filename)")
    return sorted(entries, key=lambda entry: entry.stamp_ns)


def _locate(folder: Path, name: str) -> Path:
    """An absolute path that does not exist here is taken to be from before the folder moved."""
    if re.match(r"/|[A-Za-z]:/", name) and not os.path.exists(name):
        moved = folder.joinpath(*PurePosixPath(name).parts[-2:])
        if os.path.exists(moved):
            return moved
    return folder / name


def _image_files(folder: Path) -> list[Path]:
    for name in _IMAGE_FOLDERS:
        if files := _listed(folder / name):
            return files
    raise InputError(
        f"{folder} holds no rgb.txt, no metadata.yaml of a bag, and no images "
        f"({' '.join(IMAGE_SUFFIXES)})"
    )


def _listed(folder: Path) -> list[Path]:
    """The images in a folder, with 9 before 10. Hidden ones are macOS's resource files."""

    def order(path: Path) -> list[str | int]:
        parts = re.split(r"(\d+)", path.name.lower())
        return [int(part) if place % 2 else part for place, part in enumerate(parts)]

    files = folder.iterdir() if folder.is_dir() else ()
    images = (f for f in files if f.suffix.lower() in IMAGE_SUFFIXES and f.name[0] != ".")
    return sorted(sorted(images), key=order)


def _named_by_time(files: list[Path]) -> bool:
    return all(_STAMP_AS_NAME.fullmatch(file.stem) for file in files)


def _stamped(files: list[Path], fps: float | None) -> list[_Entry]:
    if _named_by_time(files):
        return sorted(_Entry(stamp_ns(file.stem, file, 1), file) for file in files)
    period_ns = NANOSECONDS / (fps or DEFAULT_FPS)
    return [_Entry(round(count * period_ns), file) for count, file in enumerate(files)]


def _closest(images: list[_Entry], depths: list[_Entry]) -> list[Path | None]:
    indices, gaps = nearest(*(np.array([e.stamp_ns for e in each]) for each in (images, depths)))
    pairs = zip(indices, gaps, strict=True)
    return [depths[index].path if gap <= MAX_DEPTH_GAP_NS else None for index, gap in pairs]


def _unindexed_depths(folder: Path, images: list[_Entry]) -> list[Path | None]:
    """The files of `depth/`, matched by time, or else by the digits in their names."""
    files = _listed(folder / "depth")
    if not files:
        raise InputError(f"{folder} has no depth/ with images; give a depth network with --depth")
    if _named_by_time(files) and _named_by_time([image.path for image in images]):
        return _closest(images, _stamped(files, None))

    def key(path: Path) -> tuple[int, ...] | str:
        return tuple(map(int, re.findall(r"\d+", path.stem))) or path.stem

    by_key = {key(file): file for file in files}
    depths = [by_key.get(key(image.path)) for image in images]
    if not any(depths):
        raise InputError(f"no file in {folder / 'depth'} is named or numbered like a colour image")
    return depths


def _load_image(path: Path) -> Array:
    return decode_color(read_bytes(path, MAX_IMAGE_BYTES))


def _load_depth(path: Path, scale: float | None, is_tum: bool) -> Array:
    data = read_bytes(path, MAX_IMAGE_BYTES)
    try:
        samples = depth_samples(data)
        if samples.dtype == np.uint16 and scale is None:
            if not is_tum:
                raise InputError("its unit is unknown; give --depth-scale (1000 for millimetres)")
            scale = _TUM_UNITS_PER_METRE
        return to_metres(samples, scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
