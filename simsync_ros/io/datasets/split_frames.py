"""A recording of side-by-side stereo frames as one of two cameras."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.equipment import UncalibratedError, calibrations
from simsync_ros.io.datasets.lens_guess import AUTO
from simsync_ros.io.datasets.recording import ReadOptions, Recording, Shot
from simsync_ros.io.sensors.side_by_side import half, is_for_halves, shows_pair

_log = logging.getLogger(__name__)


def split_if_paired(path: Path, recording: Recording, options: ReadOptions) -> Recording:
    """Split the frames if the calibration is for one half; without one, if the halves are alike."""
    if recording.has_right or recording.has_depth:
        return recording
    try:
        image = next(recording.shots()).load_image()
    except (InputError, StopIteration):  # named when the frames are read
        return recording
    sources = []
    with suppress(InputError):
        sources = [] if str(options.calibration) == AUTO else calibrations(path, recording, options)
    if not (is_for_halves(sources[0], image) if sources else shows_pair(image)):
        return recording
    if not sources:
        advice = "--calibration FILE for the pair, such as Kalibr's or a ZED's"
        if options.with_stereo:
            raise UncalibratedError(f"{path} holds stereo pairs side by side; give {advice}")
        _log.warning(
            "%s holds stereo pairs side by side, and only their left halves are used; for depth "
            "from both, give %s",
            *(path, advice),
        )

    def shots() -> Iterator[Shot]:
        return (_split(shot, options.with_stereo) for shot in recording.shots())

    return replace(recording, shots=shots, has_right=True)


def _split(shot: Shot, with_right: bool) -> Shot:
    whole = cache(shot.load_image)
    right = (lambda: half(whole(), 1)) if with_right else None
    return replace(shot, load_image=lambda: half(whole(), 0), load_right=right)
