"""The unit of a folder's integer depth images, which the files themselves do not state."""

import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.recording import ReadOptions
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, open_calibration
from simsync_ros.io.formats.images import MAX_IMAGE_BYTES, depth_samples
from simsync_ros.io.text.decoding import read_bytes

TUM_UNITS_PER_METRE = 5000
_MILLIMETRES = 1000
_UNITS_PER_MILLIMETRE = TUM_UNITS_PER_METRE // _MILLIMETRES
_ROUND_MILLIMETRES = 10, 100  # steps that are as likely in one unit as in the other
_KINECT_STEP = 2.85e-6  # 1/mm; Khoshelham and Elberink, 2012
_FEWEST_STEPS, _MOST_STEPS = 50, 0.6
_SAMPLED_FILES, _PIXEL_STRIDE = 8, 4
_NEAREST_PERCENT, _SHORTEST_RANGE = 5, 0.35  # m; a Kinect measures nothing nearer

_log = logging.getLogger(__name__)


def stated_unit(folder: Path, options: ReadOptions) -> float | None:
    """Depth values in a metre by the calibration that was given, or else by the folder's own."""
    for file in (options.calibration, folder / CALIBRATION_FILE):
        # A faulty file is named if and when its camera is needed.
        with suppress(InputError):
            if file and Path(file).is_file() and (unit := open_calibration(file).depth_scale()):
                return unit
    return None


def tum_unit(files: list[Path], is_claimed: bool) -> float:
    """The depth values in a metre of a TUM folder, whose layout others copy for millimetres.

    Their range does not tell, as a hall in millimetres looks like a room, but the steps between
    them often do. `is_claimed` says that a name or a calibration vouches for TUM's unit.
    """
    values = _sampled_values(files)
    if not len(values):
        return TUM_UNITS_PER_METRE
    levels = np.unique(values).astype(int)
    steps = np.diff(levels)
    if _are_millimetres_times_five(steps):
        return TUM_UNITS_PER_METRE
    if _are_kinect_millimetres(levels, steps):
        _log.warning(
            "depth has a Kinect's steps in millimetres, and is read so rather than in TUM's 5000 "
            "values in a metre; --depth-scale overrides that"
        )
        return _MILLIMETRES
    nearest, median = np.percentile(values, (_NEAREST_PERCENT, 50)) / TUM_UNITS_PER_METRE
    if is_claimed and nearest >= _SHORTEST_RANGE:
        return TUM_UNITS_PER_METRE
    raise InputError(
        f"the depth images do not show their unit: the scene is {median:.2f} m away in TUM's, and "
        f"{_UNITS_PER_MILLIMETRE * median:.2f} m in millimetres; give --depth-scale 5000 or "
        "--depth-scale 1000"
    )


def _are_millimetres_times_five(steps: Array) -> bool:
    """In TUM's own files a step is one longer now and then."""
    if not len(steps) or np.gcd.reduce(steps) in _ROUND_MILLIMETRES:
        return False
    return bool(np.mean(steps % _UNITS_PER_MILLIMETRE == 0) > _MOST_STEPS)


def _are_kinect_millimetres(levels: Array, steps: Array) -> bool:
    """A Kinect measures disparity in fixed steps, so those of depth grow with its square."""
    far = len(steps) // 2
    growth = steps[far:] / levels[far + 1 :] ** 2 / _KINECT_STEP
    return len(steps) >= _FEWEST_STEPS and bool(np.mean(np.abs(growth - 1) < 0.25) > _MOST_STEPS)


def _sampled_values(files: list[Path]) -> Array:
    """Some of the integers that stand for a depth."""
    values = np.empty(0, np.uint16)
    for file in files[:: len(files) // _SAMPLED_FILES + 1]:
        with suppress(InputError):  # damage is named when the frame is read
            samples = depth_samples(read_bytes(file, MAX_IMAGE_BYTES))
            if samples.dtype == np.uint16:
                values = np.append(values, samples[::_PIXEL_STRIDE, ::_PIXEL_STRIDE])
    return values[(values > 0) & (values < np.iinfo(np.uint16).max)]
