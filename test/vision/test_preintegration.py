import numpy as np
import pytest

from simsync_ros.geometry.rotations import exp_rotation, rotation_angle
from simsync_ros.vision.preintegration import covered, preintegrate
from simsync_ros.vision.sensors import ImuSamples

STAMPS = np.arange(0, 1_500_000_001, 5_000_000)
MOMENTS = np.array([12_300_000, 500_000_000, 1_401_700_000])
RATE_BIAS, FORCE_BIAS = np.array([0.02, -0.05, 0.08]), np.array([0.1, -0.2, 0.05])


def felt(seconds):
    waves = np.sin(np.multiply.outer(seconds, [2.0, 3.1, 4.3, 5.0, 1.7, 2.9]) + np.arange(6))
    return waves[..., :3], 3 * waves[..., 3:] + (0, 0, 9.81)


SAMPLES = ImuSamples(STAMPS, *felt(STAMPS / 1e9))


@pytest.mark.parametrize("interval", [0, 1])
def test_it_agrees_with_gtsam(interval):
    gtsam = pytest.importorskip("gtsam")
    theirs = gtsam.PreintegratedImuMeasurements(
        gtsam.PreintegrationParams.MakeSharedU(9.81),
        gtsam.imuBias.ConstantBias(FORCE_BIAS, RATE_BIAS),
    )
    # GTSAM takes Euler steps, so it gets much finer ones.
    knots = np.linspace(*MOMENTS[interval : interval + 2] / 1e9, 20_001)
    for rate, force in zip(*felt((knots[1:] + knots[:-1]) / 2), strict=True):
        theirs.integrateMeasurement(force, rate, knots[1] - knots[0])
    ours = preintegrate(SAMPLES, MOMENTS, RATE_BIAS)
    velocity = ours.velocities + ours.velocity_by_bias @ FORCE_BIAS
    position = ours.positions + ours.position_by_bias @ FORCE_BIAS
    assert rotation_angle(ours.rotations[interval].T @ theirs.deltaRij().matrix()) < 1e-4
    assert np.allclose(velocity[interval], theirs.deltaVij(), atol=5e-4)
    assert np.allclose(position[interval], theirs.deltaPij(), atol=2e-4)


def test_a_small_change_of_the_gyroscopes_bias_needs_no_new_integration():
    change = np.array([1e-3, -2e-3, 1.5e-3])
    before, after = (preintegrate(SAMPLES, MOMENTS, RATE_BIAS + k * change) for k in (0, 1))
    corrected = before.rotations @ exp_rotation(before.rotation_by_bias @ change)
    assert rotation_angle(corrected.transpose(0, 2, 1) @ after.rotations).max() < 1e-5


def test_an_interval_with_a_gap_or_beyond_the_readings_is_not_covered():
    kept = (STAMPS < 0.7e9) | (STAMPS > 0.8e9)
    samples = ImuSamples(*(column[kept] for column in vars(SAMPLES).values()))
    moments = np.array([-0.1, 0, 0.6, 0.9, 1.5, 1.6]) * 10**9
    assert covered(samples, moments).tolist() == [False, True, False, True, False]
