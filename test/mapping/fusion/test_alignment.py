from dataclasses import replace

import numpy as np
import pytest
from driving import film
from rigs import IMU, walk

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.fusion.alignment import Stretch, align
from simsync_ros.mapping.fusion.gauge import OBSERVABLE
from simsync_ros.mapping.fusion.inertial import Chain, ImuState, InertialFactor
from simsync_ros.mapping.fusion.wheels import OdometryFactor, Step
from simsync_ros.sim.room import look, spin
from simsync_ros.sim.room.sensors import GYROSCOPE_BIAS, imu_samples

MAP_FROM_WORLD = Sim3(0.37, exp_rotation(np.array([1.0, 0.4, -2.0])), np.ones(3))


def stretch(poses, late_s=0.0):
    """Every other pose, with the noise of tracking, in a map of another unit."""
    truth, rng = film(poses, fps=10).ground_truth, np.random.default_rng(0)
    turns, shifts = rng.normal(0, 1e-3, (2, len(poses), 3))
    rotations = MAP_FROM_WORLD.rotation @ truth.rotations @ exp_rotation(turns)
    positions = MAP_FROM_WORLD.apply(truth.positions + shifts)
    columns = (column[::2] for column in (truth.stamps_ns, rotations, positions))
    return Stretch(*columns, 3 * MAP_FROM_WORLD.scale, IMU, imu_samples(truth, IMU, late_s))


def test_it_finds_scale_gravity_bias_and_time_offset_in_mid_motion():
    found = align(stretch(walk(80, 0.8), late_s=0.015), metric=False)
    assert not found.fault and found.deviation < OBSERVABLE
    assert found.scale * MAP_FROM_WORLD.scale == pytest.approx(1, abs=0.02)
    assert np.degrees(np.arccos(found.up @ MAP_FROM_WORLD.rotation[:, 2])) < 0.6
    assert np.allclose(found.state.gyroscope_bias, GYROSCOPE_BIAS, atol=2e-3)
    assert found.state.offset_s == pytest.approx(0.015, abs=0.005)


@pytest.mark.parametrize(
    "poses",
    [[look((k / 10, 0, 1), 0) for k in range(150)], spin(150, radius=0), walk(1) * 150],
    ids=["constant velocity", "only turning", "at rest"],
)
def test_without_acceleration_there_is_gravity_but_no_scale(poses):
    found = align(stretch(poses), metric=False)
    assert not found.fault and found.deviation > 3 * OBSERVABLE
    assert np.degrees(np.arccos(found.up @ MAP_FROM_WORLD.rotation[:, 2])) < 1


def test_a_wrong_step_of_the_images_is_rejected_and_found():
    sound = stretch(walk(80, 0.8))
    jump = np.outer(np.arange(len(sound.positions)) > 20, [0.06, -0.08, 0])
    found = align(replace(sound, positions=sound.positions + jump), metric=False)
    assert not found.fault and found.scale * MAP_FROM_WORLD.scale == pytest.approx(1, abs=0.02)
    assert np.allclose(found.step_errors, np.diff(jump, axis=0), atol=0.01)


def test_faults_are_named():
    sound = stretch(walk(80, 0.8))
    turned = Sim3(1.0, exp_rotation(np.array([0, 0, np.pi / 2]))) @ IMU.camera_from_imu
    askew = replace(sound, imu=replace(IMU, camera_from_imu=turned))
    assert "mount is wrong by about" in align(askew, False).fault
    degrees = replace(sound.samples, rates=np.degrees(sound.samples.rates))
    assert "deg/s" in align(replace(sound, samples=degrees), False).fault
    shuffled = replace(sound.samples, accelerations=sound.samples.accelerations[:, ::-1])
    assert "accelerations" in align(replace(sound, samples=shuffled), False).fault


@pytest.mark.parametrize("sensor", ["imu", "odometry"])
def test_the_jacobians_match_central_differences(sensor):
    seen = stretch(walk(10, 0.1))
    count = len(seen.stamps_ns) if sensor == "imu" else 2
    rotations, positions = seen.rotations[:count], seen.positions[:count]
    if sensor == "imu":
        chain = Chain(IMU, seen.samples, seen.stamps_ns, ImuState(np.zeros(3), np.full(3, 0.1)))
        factor = InertialFactor(list(range(count)), chain, rotations, np.array([0, 0, -9.81]))
    else:
        end = type("End", (), {"id": 0})
        factor = OdometryFactor(Step(end, end, Sim3(translation=np.ones(3)), 1.0, 0.02, 0.01))

    def residuals(step):
        turned = rotations @ exp_rotation(-step[:, 3:])
        return factor.rows(turned, positions - (turned @ step[:, :3, None])[..., 0])[0]

    steps = 1e-6 * np.eye(6 * count).reshape(-1, count, 6)
    numerical = np.array([residuals(step) - residuals(-step) for step in steps]).T / 2e-6
    jacobian = factor.rows(rotations, positions)[1].reshape(numerical.shape)
    assert np.allclose(jacobian, numerical, atol=1e-5 * np.abs(numerical).max())
