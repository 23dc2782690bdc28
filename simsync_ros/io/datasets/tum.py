"""The layout of the TUM RGB-D benchmark: `rgb.txt`, `depth.txt` and `groundtruth.txt`."""

from functools import partial
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.image_files import closest, shots_of
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.index import read_index
from simsync_ros.io.formats.trajectory import read_trajectory

_UNITS_PER_METRE = 5000.0


def _open(folder: Path, options: ReadOptions) -> Recording:
    images, depths = read_index(folder / "rgb.txt", folder), None
    if options.with_depth:
        if not (folder / "depth.txt").exists():
            raise InputError(f"{folder} has no depth.txt; give a depth network with --depth")
        depths = closest(images, read_index(folder / "depth.txt", folder))
    truth = folder / "groundtruth.txt"
    return Recording(
        len(images),
        shots_of(images, options, depths, _UNITS_PER_METRE),
        load_ground_truth=partial(read_trajectory, truth) if truth.exists() else None,
    )


LAYOUT = Layout("a TUM folder (rgb.txt)", lambda path: (path / "rgb.txt").exists(), _open)
