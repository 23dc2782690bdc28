"""Estimating a camera from its own recording."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.installation.threads import one_thread_each
from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.mapping.camera_estimate import estimate_camera
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.parameters import override
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.tracker import Tracker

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
    builder = KeyframeBuilder(config)
    with one_thread_each():
        for _ in range(_MOST_SURVEYS):
            result = _first_map(frames, rig, config, builder)
            if result is None or (lens := result.quality.lens) is None:
                break
            estimate = estimate_camera(rig.camera, result)
            rig = replace(rig, camera=estimate.camera)
            is_near = abs(np.log(lens.focal_factor)) < _FAR_FOCAL and abs(lens.radial) < _FAR_RADIAL
            if is_near or estimate.focal_deviation is None:
                break
    return rig.camera


def _first_map(
    frames: Iterable[Frame], rig: Rig, config: Config, builder: KeyframeBuilder
) -> MapResult | None:
    """Map until the focal length shows, or for as long as a survey may take."""
    tracker, mapper, count = Tracker(rig, config), Mapper(config), 0
    for frame in islice(frames, _MOST_FRAMES):
        tracking = tracker.track(frame)
        if tracking.frame is not None:
            mapper.add_frame(tracking.frame)
        if tracking.candidate is None:
            continue
        tracker.adopt(keyframe := builder.build(tracking.candidate, hurried=True))
        tracker.correct(mapper.add_keyframe(keyframe))
        count += 1
        if count == _LOOKS[-1] or (count in _LOOKS and _shows_focal_length(mapper.solve())):
            break
    return mapper.solve(final=True)


def _shows_focal_length(result: MapResult | None) -> bool:
    lens = result.quality.lens if result else None
    return lens is not None and lens.focal_deviation < _GOOD_ENOUGH
