"""The layout of the TUM RGB-D benchmark: `rgb.txt`, `depth.txt` and `groundtruth.txt`."""

import logging
import re
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.image_files import closest, shots_of, tagged_turns
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.images import MAX_IMAGE_BYTES, depth_samples
from simsync_ros.io.formats.index import read_index
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.io.text.decoding import read_bytes

_UNITS_PER_METRE = 5000.0
_NEAR = 0.8  # m; few recordings have a median depth below this
_SAMPLED_DEPTHS = 8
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

_log = logging.getLogger(__name__)


def tum_camera(name: str) -> Camera | None:
    """The camera of a TUM sequence named like `rgbd_dataset_freiburg1_xyz` or `fr1_xyz`."""
    found = _FREIBURG_NAME.search(name)
    return _FREIBURG[found[1]] if found else None


def _open(folder: Path, options: ReadOptions) -> Recording:
    images, depths = read_index(folder / "rgb.txt", folder), None
    has_depth, truth = (folder / "depth.txt").exists(), folder / "groundtruth.txt"
    if options.with_depth:
        if not has_depth:
            raise InputError(f"{folder} has no depth.txt; give a depth network with --depth")
        depths = closest(images, read_index(folder / "depth.txt", folder))
        if options.depth_scale is None and not tum_camera(folder.resolve().name):
            _question_unit([path for path in depths if path and path.is_file()])
    return Recording(
        len(images),
        shots_of(images, options, depths, units_per_metre=_UNITS_PER_METRE),
        has_depth=has_depth,
        quarter_turns=tagged_turns(images[0].path),
        load_ground_truth=partial(read_trajectory, truth) if truth.exists() else None,
    )


def _question_unit(files: list[Path]) -> None:
    """Others copy the layout and store millimetres, which only show as a very near scene."""
    values = np.empty(0, np.uint16)
    for file in files[:: len(files) // _SAMPLED_DEPTHS + 1]:
        with suppress(InputError):  # damage is named when the frame is read
            samples = depth_samples(read_bytes(file, MAX_IMAGE_BYTES))[::4, ::4]
            if samples.dtype == np.uint16:
                values = np.append(values, samples[(samples > 0) & (samples < 65535)])
    are_scaled_millimetres = not (values % 5).any()
    if not are_scaled_millimetres and (median := np.median(values) / _UNITS_PER_METRE) < _NEAR:
        _log.warning(
            "at TUM's 5000 depth values in a metre, the scene is only %.2f m away. If they are "
            "millimetres (%.2f m), the map will be five times too small: give --depth-scale 1000, "
            "or else --depth-scale 5000",
            *(median, 5 * median),
        )


LAYOUT = Layout("a TUM folder (rgb.txt)", lambda path: (path / "rgb.txt").exists(), _open)
