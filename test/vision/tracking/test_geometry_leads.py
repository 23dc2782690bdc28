"""Parallax overrides wrong or missing depth, and measured depth overrides a wrong motion."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, errors, film, scene

from simsync_ros.frontend.tracker import Tracker
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation, rotation_angle
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.sim.room import look, loop, outdoors, still
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.tracking.surface import DepthImage, align, contradicts


def depth_image(pose):
    inverse = depth_maps.invert(scene().render(CAMERA, pose)[1])
    return DepthImage(CAMERA, depth_maps.without_jumps(depth_maps.shrink(inverse, CAMERA)))


@pytest.mark.parametrize("network", ["flat", "mirrored", "skipped"])
def test_a_drive_is_mapped_whatever_the_network_says(network):
    footage = film(loop(45, laps=0.3, radius=2.5, heading_deg=60), outdoors())
    tracker, builder, mapper = (
        Tracker(CAMERA, MONOCULAR),
        KeyframeBuilder(MONOCULAR),
        Mapper(MONOCULAR),
    )
    for frame in footage:
        tracking = tracker.track(frame)
        mapper.add_frame(tracking.frame)
        if tracking.candidate is None:
            continue
        keyframe = builder.build(tracking.candidate, hurried=network == "skipped")
        if network != "skipped":
            whole = keyframe.inverse_depth_map[:, ::-1].astype(np.float32) ** (network != "flat")
            values = depth_maps.sample(whole, CAMERA, keyframe.points).astype(np.float32)
            keyframe = replace(keyframe, inverse_depths=values, inverse_depth_map=whole)
        tracker.adopt(keyframe)
        tracker.correct(mapper.add_keyframe(keyframe))
    result = mapper.solve(final=True)
    assert len(result.frame_stamps_ns) == len(footage)
    assert errors(result, footage.ground_truth).ate < 0.015


def test_depth_images_refute_a_jump_and_find_the_true_motion():
    first, second = look((0, 0, 1.4), 40, -20), look((0.05, 0.1, 1.42), 36, -18)
    host, target, true = depth_image(first), depth_image(second), second.inverse() @ first
    assert not contradicts(host, target, true)
    assert contradicts(host, target, Sim3(translation=np.array([0, 0, 0.8])) @ true)
    guess = Sim3(1.0, exp_rotation(np.radians([1, -1, 1])), np.array([0.04, -0.03, 0.05])) @ true
    gap = align(host, target, guess, np.zeros((6, 6)))[0] @ true.inverse()
    assert np.linalg.norm(gap.translation) < 0.01 and rotation_angle(gap.rotation) < 0.004


def test_a_motion_that_only_the_colour_image_shows_is_not_accepted():
    frames = list(film([look((x, 0, 1.4), 0, -15) for x in (0, 0, 0.6)]))
    for depth, tracked in ((frames[2].depth, True), (frames[1].depth, False)):
        tracker = Tracker(CAMERA, WITH_SENSOR)
        tracker.track(frames[0]), tracker.track(frames[1])
        assert (tracker.track(replace(frames[2], depth=depth)).frame is not None) == tracked


def test_depth_carries_the_pose_where_little_texture_is_left():
    poses = loop(12, laps=0.03)
    gaps = []
    for with_depth in (True, False):
        tracker = Tracker(CAMERA, WITH_SENSOR)
        for k, frame in enumerate(film(poses)):
            if k:
                image = cv2.GaussianBlur(frame.image, (0, 0), 12)
                image[90:150, 120:200] = frame.image[90:150, 120:200]
                frame = replace(frame, image=image, depth=frame.depth if with_depth else None)
            pose = (motion := tracker.track(frame).motion) and motion.pose
        off = pose and (poses[0] @ pose).translation - poses[-1].translation
        gaps.append(np.inf if pose is None else np.linalg.norm(off))
    assert gaps[0] < min(0.02, gaps[1])


def test_a_still_camera_keeps_its_pose_and_notices_when_it_moves_again():
    poses = [
        *still(50),
        *(still(1)[0] @ Sim3(translation=np.array([x, 0, 0])) for x in (0.01, 0.02)),
    ]
    tracker = Tracker(CAMERA, WITH_SENSOR)
    positions = np.array([tracker.track(f).motion.pose.translation for f in film(poses)])
    repeated = (np.diff(positions[35:50], axis=0) == 0).all(axis=1)
    assert repeated.mean() > 0.7
    assert positions[-2:, 0] == pytest.approx([0.01, 0.02], abs=0.003)
