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
_UNITS_PER_MILLIMETRE = TUM_UNITS_PER_METRE // 1000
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


def question_tum_unit(files: list[Path], is_claimed: bool) -> None:
    """Warn where TUM's unit is only assumed, since others copy the layout and store millimetres.

    No image tells the two apart, as a hall in millimetres looks like a room. `is_claimed` says that
    a name or a calibration vouches for the unit, and then only an impossible range is suspect.
    """
    values = _sampled_values(files)
    if not len(values) or np.gcd.reduce(values) == _UNITS_PER_MILLIMETRE:
        return
    nearest, median = np.percentile(values, (_NEAREST_PERCENT, 50)) / TUM_UNITS_PER_METRE
    if not is_claimed or nearest < _SHORTEST_RANGE:
        _log.warning(
            "depth is taken to have TUM's 5000 values in a metre, which puts the scene %.2f m "
            "away. If it is in millimetres (%.2f m), the map will be five times too small: "
            "give --depth-scale 1000, or else --depth-scale 5000",
            *(median, _UNITS_PER_MILLIMETRE * median),
        )


def _sampled_values(files: list[Path]) -> Array:
    """Some of the integers that stand for a depth."""
    values = np.empty(0, np.uint16)
    for file in files[:: len(files) // _SAMPLED_FILES + 1]:
        with suppress(InputError):  # damage is named when the frame is read
            samples = depth_samples(read_bytes(file, MAX_IMAGE_BYTES))
            if samples.dtype == np.uint16:
                values = np.append(values, samples[::_PIXEL_STRIDE, ::_PIXEL_STRIDE])
    return values[(values > 0) & (values < np.iinfo(np.uint16).max)]
