from dataclasses import replace

import numpy as np
from driving import CAMERA, MONOCULAR, WITH_SENSOR, blinded, drive, film

from simsync_ros.frontend.tracker import Tracker
from simsync_ros.geometry import Sim3
from simsync_ros.sim.room import loop, still
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import TrackingState

ARC = loop(30, laps=0.2)


def test_odometry_follows_the_truth_without_any_mapper():
    tracker = Tracker(CAMERA, WITH_SENSOR)
    for frame, pose in zip(film(ARC), ARC, strict=True):
        gap = (ARC[0] @ tracker.track(frame).motion.pose).translation - pose.translation
        assert np.linalg.norm(gap) < 0.02


def test_monocular_tracking_goes_on_while_no_depth_comes():
    tracker = Tracker(CAMERA, MONOCULAR)
    assert {tracker.track(frame).state for frame in film(ARC)} == {TrackingState.TRACKING}


def test_the_first_keyframe_gets_its_depths_from_the_second_without_any_mapper():
    tracker, builder = Tracker(CAMERA, MONOCULAR), KeyframeBuilder(WITH_SENSOR)
    frames = iter(film(ARC))
    first = next(frames)
    candidate = tracker.track(first).candidate
    assert not tracker.map.references[0].landmarks.known.any()
    while tracker.map.keyframes < 2:
        tracker.track(next(frames))
    landmarks = tracker.map.references[0].landmarks
    truth = builder.build(replace(candidate, depth=first.depth)).inverse_depths
    rows = landmarks.known & (truth > 0)
    assert rows.mean() > 0.4
    assert np.corrcoef(landmarks.inverse_depths[rows], truth[rows])[0, 1] > 0.8


def test_a_correction_moves_the_map_pose_and_leaves_odometry_continuous():
    frames = list(film(ARC[:3]))
    correction = drive(frames[:1]).corrections[0]
    moved = Sim3(translation=np.array([5.0, 0, 0]))
    estimates = tuple(replace(entry, map_from_camera=moved) for entry in correction.keyframes)
    tracker = Tracker(CAMERA, WITH_SENSOR)
    tracker.track(frames[0]), tracker.track(frames[1])
    tracker.correct(replace(correction, keyframes=estimates))
    after, truth = tracker.track(frames[2]), (ARC[0].inverse() @ ARC[2]).translation
    assert np.allclose(after.motion.pose.translation, truth, atol=0.005)
    assert np.allclose(after.map_from_camera.translation, truth + moved.translation, atol=0.005)


def test_blind_frames_get_no_pose_and_tracking_resumes_in_the_same_segment():
    trackings = drive(blinded(film(ARC), {0, 1, *range(12, 18)})).trackings
    states = [tracking.state.value for tracking in trackings]
    assert states == 2 * ["waiting"] + 10 * ["tracking"] + 6 * ["lost"] + 12 * ["tracking"]
    assert all(t.motion is None and t.frame is None for t in trackings[12:18])
    truth = (ARC[2].inverse() @ ARC[-1]).translation
    assert np.allclose(trackings[-1].map_from_camera.translation, truth, atol=0.02)


def test_standing_still_makes_one_partner_keyframe_and_no_more():
    tracker = Tracker(CAMERA, WITH_SENSOR)
    assert sum(tracker.track(frame).candidate is not None for frame in film(still(70))) == 2


def test_only_frames_with_depth_become_keyframes():
    frames = [f if k % 3 == 1 else replace(f, depth=None) for k, f in enumerate(film(ARC))]
    stamps = {keyframe.stamp_ns for keyframe in drive(frames).keyframes}
    assert len(stamps) > 2
    assert stamps <= {frame.stamp_ns for frame in frames[1::3]}


def test_a_busy_builder_gets_fewer_keyframes():
    counts = []
    for busy in (False, True):
        tracker = Tracker(CAMERA, WITH_SENSOR)
        counts.append(sum(tracker.track(f, busy).candidate is not None for f in film(ARC)))
    assert counts[0] > counts[1] > 1


def test_the_farthest_predicted_depths_are_dropped():
    candidate = Tracker(CAMERA, MONOCULAR).track(film(ARC)[0]).candidate
    half = replace(MONOCULAR, depth=replace(MONOCULAR.depth, far_fraction=0.5))
    assert np.nanmin(KeyframeBuilder(MONOCULAR).build(candidate).inverse_depths) < 0.95
    assert np.nanmin(KeyframeBuilder(half).build(candidate).inverse_depths) > 0.99


def test_a_parked_camera_repeats_its_pose_and_the_first_step_is_seen_at_once():
    tracker = Tracker(CAMERA, WITH_SENSOR)
    poses = [ARC[0]] * 36 + [ARC[0] @ Sim3(translation=np.array([0.02, 0, 0]))]
    *parked, moved = (tracker.track(frame).motion.pose.translation for frame in film(poses))
    assert np.array_equal(parked[-4], parked[-1])
    assert np.allclose(moved, (0.02, 0, 0), atol=0.005)
