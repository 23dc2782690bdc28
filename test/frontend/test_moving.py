"""The tracker follows the world, and keeps what moves out of its keyframes."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, errors, film

from simsync_ros.frontend.tracker import Tracker
from simsync_ros.sim.room import loop
from simsync_ros.vision.records import NO_KEYFRAME, TrackingState

NEAR_M = 0.7


def crossing(frames, lefts, width):
    """The frames behind a textured board, and the columns that it covers in each."""
    noise = np.random.default_rng(1).integers(0, 256, (CAMERA.height // 6, width // 6, 3), np.uint8)
    board = cv2.resize(noise, (width, CAMERA.height), interpolation=cv2.INTER_CUBIC)
    covered, columns = [], {}
    for frame, left in zip(frames, lefts, strict=True):
        image, depth = frame.image.copy(), frame.depth.copy()
        start, end = np.clip([left, left + width], 0, CAMERA.width)
        if start < end:
            image[:, start:end], depth[:, start:end] = board[:, start - left : end - left], NEAR_M
        covered.append(replace(frame, image=image, depth=depth))
        columns[frame.stamp_ns] = slice(start, end)
    return covered, columns


# To one camera, a board that drifts along with the scene is a still thing nearby.
@pytest.mark.parametrize(("config", "way"), [(WITH_SENSOR, 1), (MONOCULAR, -1)])
def test_a_board_over_half_the_view_does_not_carry_the_map(config, way):
    footage = film(loop(70, laps=0.25))
    frames, _ = crossing(footage, range(-240, 390, 9)[::way], CAMERA.width // 2)
    result = drive(frames, config).mapper.solve(final=True)
    assert result.segments == 1 and len(result.frame_stamps_ns) >= 67
    assert errors(result, footage.ground_truth).ate < 0.02


def test_a_board_that_is_there_from_the_first_frame_is_not_the_world():
    poses = loop(16, laps=0.04)
    frames, _ = crossing(film(poses), range(60, 140, 5), 130)
    tracker = Tracker(CAMERA, WITH_SENSOR)
    for frame, pose in zip(frames, poses, strict=True):
        gap = (poses[0] @ tracker.track(frame).map_from_camera).translation - pose.translation
        assert np.linalg.norm(gap) < 0.03


def test_keyframes_have_no_depth_on_what_moves():
    frames, columns = crossing(film(loop(50, laps=0.3)), range(-100, 300, 8), 80)
    keyframes = drive(frames).keyframes
    assert sum(columns[k.stamp_ns].stop - columns[k.stamp_ns].start == 80 for k in keyframes) >= 2
    depths = 1 / np.array([keyframe.inverse_depth_map for keyframe in keyframes], float)
    assert np.mean(np.abs(depths - NEAR_M) < 0.01) < 0.005
    assert np.isfinite(depths).mean() > 0.6


def test_a_still_scene_is_not_masked():
    tracker = Tracker(CAMERA, WITH_SENSOR)
    candidates = [c for frame in film(loop(30, laps=0.2)) if (c := tracker.track(frame).candidate)]
    assert len(candidates) > 2 and all(candidate.mask is None for candidate in candidates)


def test_a_wholly_covered_view_is_a_short_loss():
    frames, _ = crossing(film(loop(48, laps=0.048)), range(-840, 600, 30), 2 * CAMERA.width + 2)
    run = drive(frames)
    states = [tracking.state for tracking in run.trackings]
    assert TrackingState.LOST in states and set(states[-8:]) == {TrackingState.TRACKING}
    assert [keyframe.parent for keyframe in run.keyframes].count(NO_KEYFRAME) == 1
