"""An IMU's readings summed between moments (Forster et al., 2017), with the effect of biases."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.vision.sensors import ImuSamples

GRAVITY = 9.81
_LONGEST_GAP_PERIODS = 5.0
_MARGIN_PERIODS = 2.0  # for which the first and the last reading are held


@dataclass(frozen=True, eq=False)
class Preintegrated:
    """The motion over each of n intervals, without gravity, in the IMU's frame at its start."""

    seconds: Array  # (n,)
    rotations: Array  # (n, 3, 3)
    velocities: Array  # (n, 3)
    positions: Array  # (n, 3)
    rotation_by_bias: Array  # (n, 3, 3) by the gyroscope's, as a turn in the frame at the end
    velocity_by_bias: Array  # (n, 3, 3) by the accelerometer's, in which both are linear
    position_by_bias: Array
    rates: Array  # (n + 1, 3) at the moments themselves
    covered: Array  # (n,) bool; False where readings are missing


def preintegrate(samples: ImuSamples, stamps_ns: Array, gyroscope_bias: Array) -> Preintegrated:
    """Integrate between successive stamps (n + 1,) by the midpoint rule. It takes two readings.

    Everything is integrated once, from the first stamp on, and each interval is a difference.
    """
    moments, times = (stamps_ns - stamps_ns[0]) / 1e9, (samples.stamps_ns - stamps_ns[0]) / 1e9
    knots = np.union1d(moments, times[(times > 0) & (times < moments[-1])])
    readings = np.hstack([samples.rates - gyroscope_bias, samples.accelerations])
    readings = np.column_stack([np.interp(knots, times, column) for column in readings.T])
    rates, steps = readings[:, :3], np.diff(knots)
    R = _products(exp_rotation((rates[1:] + rates[:-1]) / 2 * steps[:, None]))
    # Three columns for the bias, and one for the specific force.
    once = _integral(np.dstack([R, R @ readings[:, 3:, None]]), steps)
    twice = _integral(once, steps)

    rows = np.searchsorted(knots, moments)
    i, j, seconds = rows[:-1], rows[1:], np.diff(moments)
    back = R.transpose(0, 2, 1)
    velocities = back[i] @ (once[j] - once[i])
    positions = back[i] @ (twice[j] - twice[i] - once[i] * seconds[:, None, None])
    return Preintegrated(
        seconds=seconds,
        rotations=back[i] @ R[j],
        velocities=velocities[..., 3],
        positions=positions[..., 3],
        rotation_by_bias=-back[j] @ (once[j] - once[i])[..., :3],
        velocity_by_bias=-velocities[..., :3],
        position_by_bias=-positions[..., :3],
        rates=rates[rows],
        covered=covered(samples, stamps_ns),
    )


def _products(turns: Array) -> Array:
    """The identity and each running product of rotations (k, 3, 3), in log k passes."""
    products, reach = np.concatenate([np.eye(3)[None], turns]), 1
    while reach < len(products):
        products[reach:] = products[:-reach] @ products[reach:]
        reach *= 2
    return products


def _integral(values: Array, steps: Array) -> Array:
    areas = (values[1:] + values[:-1]) / 2 * steps[:, None, None]
    return np.concatenate([0 * values[:1], areas.cumsum(axis=0)])


def covered(samples: ImuSamples, stamps_ns: Array) -> Array:
    """Which intervals (n,) between the stamps have readings throughout."""
    moments, times = stamps_ns - stamps_ns[0], samples.stamps_ns - stamps_ns[0]
    periods = np.diff(times)
    period = np.median(periods)
    gaps = periods > _LONGEST_GAP_PERIODS * period
    starts = np.r_[-np.inf, times[:-1][gaps], times[-1] + _MARGIN_PERIODS * period]
    ends = np.r_[times[0] - _MARGIN_PERIODS * period, times[1:][gaps], np.inf]
    return ~((starts < moments[1:, None]) & (ends > moments[:-1, None])).any(axis=1)
