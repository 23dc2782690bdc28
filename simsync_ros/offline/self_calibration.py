"""Estimating a camera from its own recording."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.mapping.camera_estimate import (
    MOST_SURVEYS,
    SURVEY_KEYFRAMES,
    estimate_camera,
    is_far,
    is_shown,
)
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
_LOOKS = 8, 16, 32, 48  # keyframes
_MOST_FRAMES = 1500


def survey(frames: Iterable[Frame], rig: Rig, config: Config) -> Camera:
    """Improve a guess of the camera by mapping the recording's start, small and without a network.

    `frames` is read more than once.
    """
    config = override(config, _SURVEY)
    for _ in range(MOST_SURVEYS):
        result = _first_map(frames, rig, config)
        if result is None or (lens := result.quality.lens) is None:
            break
        estimate = estimate_camera(rig.camera, result)
        rig = replace(rig, camera=estimate.camera)
        if not is_far(lens) or estimate.focal_deviation is None:
            break
    return rig.camera


def _first_map(frames: Iterable[Frame], rig: Rig, config: Config) -> MapResult | None:
    """Map until the focal length shows, or for as long as a survey may take."""
    with SlamCore(config, replace(LOCKSTEP, hurried=True)) as slam:
        for frame in islice(frames, _MOST_FRAMES):
            if slam.add_frame(frame, rig).tracking.candidate is None:
                continue
            count = slam.link.keyframes
            result = slam.mapper.solve() if count in _LOOKS else None
            if count == SURVEY_KEYFRAMES or (result and is_shown(result.quality.lens)):
                break
        slam.link.drain()
        return slam.mapper.solve(final=True)
