from dataclasses import replace

import numpy as np
import pytest
from driving import MONOCULAR, blinded, drive
from rigs import (
    IMU,
    INERTIAL_RIG,
    MOUNT,
    STEREO_RIG,
    WHEELED_RIG,
    WITH_STEREO,
    filmed,
    mapped,
    rigid_error_and_scale,
    walk,
)
from saved_maps import reopened

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.sim.room import look, loop
from simsync_ros.sim.room.sensors import Wheels
from simsync_ros.sync import verify


def odom_steps(run):
    poses = [tracking.motion.pose for tracking in run.trackings if tracking.motion]
    return np.linalg.norm(np.diff([pose.translation for pose in poses], axis=0), axis=1)


@pytest.fixture(scope="module")
def inertial():
    footage = filmed(walk(70, 0.4), INERTIAL_RIG)
    return footage.footage, *mapped(blinded(footage, range(55, 60)), INERTIAL_RIG)


@pytest.fixture(scope="module")
def wheeled():
    footage = filmed(loop(80, laps=0.8), WHEELED_RIG, wheels=Wheels(slip=range(14, 18)))
    return footage.footage, *mapped(blinded(footage, range(32, 56)), WHEELED_RIG)


def test_an_imu_gives_one_camera_metres_and_gravity(inertial):
    footage, _, result = inertial
    error, scale = rigid_error_and_scale(result, footage.ground_truth)
    assert result.metric and result.quality.trusted, result.quality.reasons
    assert verify(result.problem, result.solution).certified
    assert error < 0.03 and abs(scale - 1) < 2 * result.scale_deviation
    assert np.degrees(np.arccos((footage.poses[0].rotation @ result.up)[2])) < 1


def test_the_gyroscope_carries_the_tracker_through_darkness(inertial):
    _, run, result = inertial
    assert result.segments == 1 and len(result.frame_stamps_ns) == 65
    assert all(tracking.map_from_camera is not None for tracking in run.trackings[60:])


def test_odom_does_not_jump_when_the_scale_arrives(inertial):
    footage, run, _ = inertial
    true_steps = np.linalg.norm(np.diff(footage.ground_truth.positions, axis=0), axis=1)
    steps = odom_steps(run)  # it begins once it has metres
    assert len(steps) > 50 and np.abs(steps - true_steps[-len(steps) :]).max() < 0.015


def test_constant_velocity_leaves_the_map_without_a_unit_and_says_why():
    poses = [look((0, k / 15 - 1, 1.4), 0, -10) for k in range(30)]
    _, result = mapped(filmed(poses, INERTIAL_RIG), INERTIAL_RIG)
    assert not result.metric and "constant velocity" in result.why_not_metric
    assert result.scale_deviation == np.inf and result.up is not None


def test_a_wrong_imu_mount_is_named_and_does_not_bend_the_map():
    rig = replace(STEREO_RIG, imu=IMU)
    footage = filmed(walk(25, 0.3), rig)
    turned = Sim3(1.0, exp_rotation(np.array([0, 0, np.pi / 2]))) @ IMU.camera_from_imu
    _, result = mapped(footage, replace(rig, imu=replace(IMU, camera_from_imu=turned)), WITH_STEREO)
    assert any("IMU" in reason for reason in result.quality.reasons) and result.up is None
    assert rigid_error_and_scale(result, footage.footage.ground_truth)[0] < 0.015


def test_wheels_give_metres_despite_a_slip_and_bridge_a_blind_stretch(wheeled):
    footage, run, result = wheeled
    error, scale = rigid_error_and_scale(result, footage.ground_truth)
    (doubt,) = result.quality.doubts  # a third of the way is blind, and no loop vouches for it
    assert result.metric and "only the odometry joins" in doubt.cause
    assert result.segments == 1 and len(result.frame_stamps_ns) == 80
    assert verify(result.problem, result.solution).certified
    assert error < 0.04 and abs(scale - 1) < 0.02
    true_steps = np.linalg.norm(np.diff(footage.ground_truth.positions, axis=0), axis=1)
    assert np.allclose(odom_steps(run)[25:], true_steps[25:], rtol=0.25)


def test_wheels_of_the_wrong_size_are_named_beside_stereo():
    rig = replace(STEREO_RIG, base_from_camera=MOUNT)
    footage = filmed(loop(20, laps=0.25), rig, wheels=Wheels(size=1.3))
    _, result = mapped(footage, rig, WITH_STEREO)
    assert any("the odometry" in reason for reason in result.quality.reasons)
    assert abs(rigid_error_and_scale(result, footage.footage.ground_truth)[1] - 1) < 0.02


@pytest.mark.parametrize("sensor", ["inertial", "wheeled"])
def test_a_saved_map_keeps_the_readings_and_goes_on(sensor, request):
    footage, run, before = request.getfixturevalue(sensor)
    mapper = reopened(run.mapper)
    after = mapper.solve()
    assert after.metric and after.segments == 1
    assert np.allclose(after.frame_positions, before.frame_positions, atol=0.01)
    again = filmed(footage.poses[8:20], replace(INERTIAL_RIG, imu=None))
    later = (replace(frame, stamp_ns=frame.stamp_ns + 10**11) for frame in again)
    drive(later, MONOCULAR, mapper=mapper, session=1)
    after = mapper.solve()
    assert after.metric and len(after.frame_stamps_ns) > len(before.frame_stamps_ns)


def test_a_checkpoint_keeps_the_readings_of_a_culled_keyframe(inertial):
    _, run, _ = inertial
    mapper = reopened(run.mapper)
    successor, gone = list(mapper.state.graph.vertices.values())[2:4]
    mapper.state.frames.hand_over(gone, successor, NO_LOOP)
    mapper.state.graph.remove_vertex((culled := gone.keyframe).id)
    stamp_ns, kept = reopened(mapper).state.readings.by_keyframe[culled.id]
    assert stamp_ns == culled.stamp_ns
    assert np.array_equal(kept.samples.accelerations, culled.readings.samples.accelerations)
    assert np.array_equal(kept.imu.camera_from_imu.rotation, IMU.camera_from_imu.rotation)
