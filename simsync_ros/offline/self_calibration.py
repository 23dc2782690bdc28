"""Estimating a camera from its own recording."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.mapping.camera_estimate import estimate_camera
from simsync_ros.mapping.result import MapResult
from simsync_ros.parameters import override
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_SURVEY = UNKNOWN_LENS | {
    "tracking.image_size": 400,
    "tracking.points": 200,
    "features.source": "orb",
    "features.count": 400,
    "mapping.loops": False,
}
_LOOKS = 8, 16, 32, 48, 64  # keyframes
_MOST_FRAMES, _MOST_SURVEYS = 1500, 3
_GOOD_ENOUGH = 0.025  # deviation of the focal length; mapping itself refines it further
_FAR_FOCAL, _FAR_RADIAL = 0.25, 0.1  # errors that mislead the tracker, and so the survey itself


def survey(frames: Iterable[Frame], rig: Rig, config: Config) -> Camera:
    """Improve a guess of the camera by mapping the recording's start, small and without a network.

    `frames` is read more than once.
    """
    config = override(config, _SURVEY)
    for _ in range(_MOST_SURVEYS):
        result = _first_map(frames, rig, config)
        if result is None or (lens := result.quality.lens) is None:
            break
        estimate = estimate_camera(rig.camera, result)
        rig = replace(rig, camera=estimate.camera)
        is_near = abs(np.log(lens.focal_factor)) < _FAR_FOCAL and abs(lens.radial) < _FAR_RADIAL
        if is_near or estimate.focal_deviation is None:
            break
    return rig.camera


def _first_map(frames: Iterable[Frame], rig: Rig, config: Config) -> MapResult | None:
    """Map until the focal length shows, or for as long as a survey may take."""
    with SlamCore(config, replace(LOCKSTEP, hurried=True)) as slam:
        for frame in islice(frames, _MOST_FRAMES):
            if slam.add_frame(frame, rig).tracking.candidate is None:
                continue
            count = slam.link.keyframes
            if count == _LOOKS[-1] or (
                count in _LOOKS and _shows_focal_length(slam.mapper.solve())
            ):
                break
        slam.link.drain()
        return slam.mapper.solve(final=True)


def _shows_focal_length(result: MapResult | None) -> bool:
    lens = result.quality.lens if result else None
    return lens is not None and lens.focal_deviation < _GOOD_ENOUGH
