"""What the robot is told, on rendered images."""

from dataclasses import replace

import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, blinded, drive, film, scene
from rigs import INERTIAL_RIG, WHEELED_RIG, filmed, walk

from simsync_ros.evaluation import evaluate
from simsync_ros.frontend.tracker import Tracker
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.sim.room import look, loop
from simsync_ros.sim.room.sensors import Wheels


def live(run):
    poses = [report.pose for report in run.reports if report.pose]
    columns = ((p.stamp_ns, p.pose.rotation, p.pose.translation) for p in poses)
    return Trajectory(*map(np.array, zip(*columns, strict=True)))


def test_after_a_loss_that_starts_a_segment_the_twist_is_unknown_and_then_right():
    poses = [look((k / 30 - 1, 0, 1.4), 4 * max(min(k - 10, 45), 0), -10) for k in range(66)]
    frames = list(blinded(film(poses), range(10, 55)))
    reports = drive(frames).reports
    assert not any(report.odometry for report in reports[10:55])
    restart, later = reports[55], reports[60].odometry
    assert restart.tracking.candidate.parent == -1
    assert restart.odometry.twist_covariance.diagonal().min() > 1.02**2
    assert np.trace(restart.odometry.covariance[:3, :3]) > (45 / 30) ** 2
    assert np.linalg.norm(later.twist[:3]) == pytest.approx(1.0, abs=0.1)
    assert not restart.integrity.usable and "not placed" in restart.integrity.reason


@pytest.mark.parametrize("fps", [10, 60])
def test_a_new_segment_starts_after_the_same_time_at_any_frame_rate(fps):
    poses = [look((0, 0, 1.4), 0 if k < 3 else 180, -10) for k in range(3 + fps // 3)]
    tracker = Tracker(CAMERA, WITH_SENSOR)
    lost = [tracker.track(frame).state.value == "lost" for frame in film(poses, fps=fps)]
    assert 0.14 < sum(lost) / fps < 0.21


def test_the_gyroscope_predicts_a_turn_that_follows_a_long_stand():
    angles = [0] * 26 + [2, 14, 38, 52, 56, 56]
    frames = list(filmed([look((0, 0, 1.4), a, -10) for a in angles], INERTIAL_RIG))
    tracker = Tracker(INERTIAL_RIG, MONOCULAR)
    trackings = [tracker.track(frame) for frame in frames[:18]]
    assert trackings[-1].gray is trackings[-2].gray  # it stands still, and aligns nothing
    for frame in blinded(frames[18:28], range(8, 10)):
        tracker.track(frame)
    tracker.estimator.propagate(frames[28])
    predicted = tracker.estimator.predictions()[0]
    assert np.degrees(rotation_angle(predicted.rotation)) == pytest.approx(38, abs=1)


def test_one_camera_and_an_imu_give_no_pose_before_it_is_in_metres():
    footage = filmed(walk(45, 0.25), INERTIAL_RIG)
    run = drive(footage, MONOCULAR, INERTIAL_RIG)
    first = next(k for k, report in enumerate(run.reports) if report.pose)
    assert 0 < first < 30 and all(r.pose.metric and r.odometry.metric for r in run.reports[first:])
    assert not any(r.odometry or r.integrity.usable for r in run.reports[:first])
    assert all("IMU" in report.integrity.reason for report in run.reports[:first])
    assert evaluate(live(run), footage.footage.ground_truth, with_scale=False).ate < 0.05


def test_the_pose_and_its_bound_are_the_same_wherever_the_maps_frame_lies():
    class Shifted(Mapper):
        def add_keyframe(self, keyframe):
            answer = super().add_keyframe(keyframe)
            moved = (replace(k, map_from_camera=site @ k.map_from_camera) for k in answer.keyframes)
            return replace(answer, keyframes=tuple(moved), origin=tuple(site.translation))

    site = Sim3(translation=np.array([300.0, 0, 2]))
    frames = list(filmed(loop(12, laps=0.1), WHEELED_RIG, wheels=Wheels()))
    plain, shifted = (
        drive(frames, MONOCULAR, WHEELED_RIG, kind(MONOCULAR), session=1).reports[5]
        for kind in (Mapper, Shifted)
    )
    assert plain.pose.metric and shifted.pose.metric
    assert np.allclose(
        (site @ plain.pose.pose).translation, shifted.pose.pose.translation, atol=0.01
    )
    assert shifted.integrity.position_bound == pytest.approx(
        plain.integrity.position_bound, rel=0.1
    )


@pytest.mark.parametrize("config", [WITH_SENSOR, MONOCULAR], ids=["sensor", "network"])
def test_the_bound_holds_the_error_and_is_not_vacuous(config):
    footage = film(loop(45, laps=0.35), noise=3)
    run = drive(footage, config)
    errors = evaluate(live(run), footage.ground_truth, with_scale=config is MONOCULAR)
    verdicts = [report.integrity for report in run.reports]
    bounds = errors.truth_from_estimate.scale * np.array([one.position_bound for one in verdicts])
    assert all(one.usable for one in verdicts)
    assert (errors.distances < bounds).all() and bounds[-1] < 0.3
    turned = (footage.poses[0].inverse() @ footage.poses[-1]).rotation.T @ live(run).rotations[-1]
    assert rotation_angle(turned) < verdicts[-1].heading_bound < 0.1


def test_what_a_frames_mask_hides_does_not_move_the_pose():
    poses, picture = loop(12, laps=0.02), scene().render(CAMERA, look((0, 0, 1.4), 120, -30))[0]
    frames, gaps = [], []
    for k, frame in enumerate(film(poses)):
        window, mask = np.s_[:, 10 + 3 * k : 230 + 3 * k], np.ones((240, 320), bool)
        frame.image[window], frame.depth[window], mask[window] = picture[:, :220], 1.5, False
        frames.append(replace(frame, mask=mask))
    for given in (frames, [replace(frame, mask=None) for frame in frames]):
        pose = drive(given).reports[-1].pose
        gap = poses[-1].inverse() @ poses[0] @ (pose.pose if pose else Sim3(translation=np.ones(3)))
        gaps.append(np.linalg.norm(gap.translation))
    assert gaps[0] < 0.02 < 0.05 < gaps[1]
