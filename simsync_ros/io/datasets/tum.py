"""The layout of the TUM RGB-D benchmark: `rgb.txt`, `depth.txt` and `groundtruth.txt`."""

import re
from functools import partial
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.depth_unit import TUM_UNITS_PER_METRE, stated_unit, tum_unit
from simsync_ros.io.datasets.image_files import closest, shots_of, tagged_turns
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.index import read_index
from simsync_ros.io.formats.trajectory import read_trajectory

# As published with the TUM RGB-D benchmark. The third camera's images come undistorted.
_FREIBURG = {
    "1": Camera(
        *(640, 480, 517.306408, 516.469215, 318.643040, 255.313989),
        distortion=(0.262383, -0.953104, -0.005358, 0.002628, 1.163314),
    ),
    "2": Camera(
        *(640, 480, 520.908620, 521.007327, 325.141442, 249.701764),
        distortion=(0.231222, -0.784899, -0.003257, -0.000105, 0.917205),
    ),
    "3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}
_FREIBURG_NAME = re.compile(r"(?:freiburg|(?<![a-z\d])fr)([123])(?![a-z\d])", re.IGNORECASE)


def tum_camera(name: str) -> Camera | None:
    """The camera of a TUM sequence named like `rgbd_dataset_freiburg1_xyz` or `fr1_xyz`."""
    found = _FREIBURG_NAME.search(name)
    return _FREIBURG[found[1]] if found else None


def _open(folder: Path, options: ReadOptions) -> Recording:
    images, depths = read_index(folder / "rgb.txt", folder), None
    has_depth, truth = (folder / "depth.txt").exists(), folder / "groundtruth.txt"
    stated = None
    if options.with_depth:
        if not has_depth:
            raise InputError(f"{folder} has no depth.txt; give a depth network with --depth")
        depths = closest(images, read_index(folder / "depth.txt", folder), options)
        stated = options.depth_scale or stated_unit(folder, options)
        if not options.depth_scale and stated in (None, TUM_UNITS_PER_METRE):
            is_claimed = bool(stated or tum_camera(folder.resolve().name))
            stated = tum_unit([path for path in depths if path and path.is_file()], is_claimed)
    return Recording(
        len(images),
        shots_of(images, options, depths, units_per_metre=stated),
        has_depth=has_depth,
        quarter_turns=tagged_turns(images[0].path),
        load_ground_truth=partial(read_trajectory, truth) if truth.exists() else None,
    )


LAYOUT = Layout("a TUM folder (rgb.txt)", lambda path: (path / "rgb.txt").exists(), _open)
