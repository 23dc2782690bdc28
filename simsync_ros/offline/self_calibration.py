"""Estimating a camera from its own recording."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import LensFit
from simsync_ros.offline.threads import one_thread_each
from simsync_ros.parameters import override
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig
from simsync_ros.vision.tracking.tracker import Tracker

UNKNOWN_LENS = {"mapping.lens_error": 0.3}

_SURVEY = UNKNOWN_LENS | {
    "tracking.image_size": 400,
    "tracking.points": 200,
    "features.count": 400,
    "mapping.loops": False,
}
_FIRST_LOOK, _MOST_KEYFRAMES, _MOST_FRAMES = 8, 64, 1500
_GOOD_ENOUGH = 0.02  # deviation of the focal length; mapping itself refines it further
_CLOSE = 0.12  # a survey that changes the lens by less is not repeated
_MOST_SURVEYS = 3


def survey(frames: Iterable[Frame], rig: Rig, config: Config) -> Camera:
    """Improve a guess of the camera by mapping the recording's start, small and without a network.

    `frames` is read more than once.
    """
    config = override(config, _SURVEY)
    builder = KeyframeBuilder(config)
    with one_thread_each():
        for _ in range(_MOST_SURVEYS):
            lens = _fitted_lens(frames, rig, config, builder)
            if lens is None:
                break
            rig = replace(rig, camera=corrected(rig.camera, lens))
            if abs(np.log(lens.focal_factor)) + abs(lens.radial) < _CLOSE:
                break
    return rig.camera


def corrected(camera: Camera, lens: LensFit | None) -> Camera:
    """The camera with the focal length and the radial distortion that a map has found."""
    if lens is None or lens.focal_deviation > _CLOSE:
        return camera
    pinhole = Rectifier(camera, max(camera.width, camera.height)).camera
    corner = np.hypot(pinhole.width / pinhole.fx, pinhole.height / pinhole.fy) / 2
    # Each ray's radius as the camera has it, where its pixel lies, and its true radius
    taken = np.linspace(0.05, 1, 20) * corner
    k1, k2 = (*camera.distortion, 0.0, 0.0)[:2]
    seen = taken * (1 + k1 * taken**2 + k2 * taken**4) / lens.focal_factor
    true = taken * (1 + lens.radial * (taken / corner) ** 2) / lens.focal_factor
    k1, k2 = np.linalg.lstsq(np.column_stack([true**3, true**5]), seen - true, rcond=None)[0]
    fx, fy = lens.focal_factor * camera.fx, lens.focal_factor * camera.fy
    return replace(camera, fx=fx, fy=fy, distortion=(float(k1), float(k2), 0.0, 0.0, 0.0))


def _fitted_lens(
    frames: Iterable[Frame], rig: Rig, config: Config, builder: KeyframeBuilder
) -> LensFit | None:
    """Map until the focal length shows. None if it never shows at all."""
    tracker, mapper, count = Tracker(rig, config), Mapper(config), 0

    def look() -> LensFit | None:
        result = mapper.solve(final=True)
        return result.quality.lens if result else None

    for frame in islice(frames, _MOST_FRAMES):
        tracking = tracker.track(frame)
        if tracking.frame is not None:
            mapper.add_frame(tracking.frame)
        if tracking.candidate is None:
            continue
        tracker.adopt(keyframe := builder.build(tracking.candidate, hurried=True))
        tracker.correct(mapper.add_keyframe(keyframe))
        count += 1
        if count >= _FIRST_LOOK and count.bit_count() == 1:
            lens = look()
            if count >= _MOST_KEYFRAMES or (lens and lens.focal_deviation < _GOOD_ENOUGH):
                break
    else:
        lens = look()
    return lens if lens and lens.focal_deviation < _CLOSE else None
