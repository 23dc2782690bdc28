"""A folder of images without an index, in the order of their names."""

import re
from functools import partial
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.depth_unit import stated_unit
from simsync_ros.io.datasets.image_files import closest, listed, shots_of, tagged_turns
from simsync_ros.io.datasets.recording import DEFAULT_FPS, Layout, ReadOptions, Recording
from simsync_ros.io.formats.index import Entry
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.io.text.tables import NANOSECONDS, stamp_ns

_IMAGE_FOLDERS = ("rgb", "color", "images", ".")
STAMP_AS_NAME = re.compile(r"\d{1,10}\.\d+|1\d{18}")


def _image_files(folder: Path) -> list[Path]:
    return next(filter(None, (listed(folder / name) for name in _IMAGE_FOLDERS)), [])


def _open(folder: Path, options: ReadOptions) -> Recording:
    images = _stamped(_image_files(folder), options.fps)
    depths = _depths(folder, images, options) if options.with_depth else None
    truth = folder / "groundtruth.txt"
    return Recording(
        len(images),
        shots_of(
            images,
            options,
            depths,
            units_per_metre=stated_unit(folder, options) if depths else None,
        ),
        has_depth=bool(listed(folder / "depth")),
        quarter_turns=tagged_turns(images[0].path),
        load_ground_truth=partial(read_trajectory, truth) if truth.exists() else None,
    )


def _named_by_time(files: list[Path]) -> bool:
    return all(STAMP_AS_NAME.fullmatch(file.stem) for file in files)


def _stamped(files: list[Path], fps: float | None) -> list[Entry]:
    if _named_by_time(files):
        return sorted(Entry(stamp_ns(file.stem, file, 1), file) for file in files)
    period_ns = NANOSECONDS / (fps or DEFAULT_FPS)
    return [Entry(round(count * period_ns), file) for count, file in enumerate(files)]


def _depths(folder: Path, images: list[Entry], options: ReadOptions) -> list[Path | None]:
    """The files of `depth/`, matched by time, or else by the digits in their names."""
    files = listed(folder / "depth")
    if not files:
        raise InputError(f"{folder} has no depth/ with images; give a depth network with --depth")
    if _named_by_time(files) and _named_by_time([image.path for image in images]):
        return closest(images, _stamped(files, None), options)

    def key(path: Path) -> tuple[int, ...] | str:
        return tuple(map(int, re.findall(r"\d+", path.stem))) or path.stem

    by_key = {key(file): file for file in files}
    depths = [by_key.get(key(image.path)) for image in images]
    if not any(depths):
        raise InputError(f"no file in {folder / 'depth'} is named or numbered like a colour image")
    return depths


LAYOUT = Layout("a folder of images", lambda path: bool(_image_files(path)), _open)
