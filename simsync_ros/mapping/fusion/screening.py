"""Finding the IMU's readings that cannot be taken at their value: clipped, stuck or struck.

Each gets a standard deviation on its own axis, so that the other axes and times still count.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from simsync_ros.arrays import Array
from simsync_ros.vision.sensors import ImuSamples

_SENSORS = ("gyroscope", "rad/s", slice(0, 3)), ("accelerometer", "m/s^2", slice(3, 6))
# For the three rates and the three accelerations
_LEAST_RANGE = np.repeat([0.2, 4.0], 3)
_LEAST_SPIKE = np.repeat([0.3, 3.0], 3)
_UNMEASURED = np.repeat([1.0, 5.0], 3)  # deviation of the motion behind a stuck reading
_MOST_DEVIATION = np.repeat([100.0, 1000.0], 3)

_LEAST_NOISE = 1e-3  # m/s^2; a simulator without noise repeats its readings and is right
_FEWEST_REPEATS, _FEWEST_PILED, _PILED = 3, 10, 4  # counts, and times the neighbouring count
_CALMER = 0.5  # changes from reading to reading at a limit, over those below it
_BLURRED = 0.01, 0.2  # of a limit after a driver's filter: as shares of it and of the spread
_BEYOND_RANGE = 0.5  # deviation of a clipped reading, as a share of the range
_STUCK_S = 0.05
_SPIKE_WINDOW_S, _VIBRATION_WINDOW_S = 0.1, 1.0
_FEWEST_IN_WINDOW = 5  # a slower IMU cannot tell a spike from the motion
_SPIKE = 8.0  # mean sizes of the vibration
_SPIKE_DEVIATION = 3.0  # times its size, since a real blow's error has the same sign every time
_WORTH_TELLING = 0.02  # share of the readings


@dataclass(frozen=True, eq=False)
class Screened(ImuSamples):
    """Readings without their spikes, and how far each may be off beyond its noise."""

    deviations: Array  # (k, 6) of the rates and the accelerations; zero for a sound reading
    damage: str  # what has happened to many of them, if anything

    def between(self, first_ns: int, last_ns: int) -> "Screened":
        """Those of a stretch of time."""
        rows = slice(*np.searchsorted(self.stamps_ns, [first_ns, last_ns]))
        columns = self.stamps_ns, self.rates, self.accelerations, self.deviations
        stamps_ns, rates, accelerations, deviations = (column[rows] for column in columns)
        return Screened(stamps_ns, rates, accelerations, deviations, self.damage)


def screen(samples: ImuSamples) -> Screened:
    """Judge at least two readings by themselves, with no other sensor."""
    if isinstance(samples, Screened):
        return samples
    values = np.hstack([samples.rates, samples.accelerations])
    period_s = float(np.median(np.diff(samples.stamps_ns))) / 1e9
    stuck, clipped = np.zeros((2, *values.shape), bool)
    if _is_noisy(samples.accelerations):
        stuck = _stuck(values, period_s)
        clipped = np.column_stack([_clipped(column) for column in values.T])
        clipped &= (np.abs(values) >= _LEAST_RANGE) & ~stuck
    spikes = _spikes(values, period_s)
    deviations = _SPIKE_DEVIATION * np.abs(spikes) + _UNMEASURED * stuck
    deviations = np.minimum(deviations + _BEYOND_RANGE * np.abs(values) * clipped, _MOST_DEVIATION)
    rates, accelerations = np.hsplit(values - spikes, 2)
    damage = _damage(values, clipped, stuck)
    return Screened(samples.stamps_ns, rates, accelerations, deviations, damage)


def _is_noisy(accelerations: Array) -> bool:
    bends = np.abs(np.diff(accelerations, 2, axis=0)).max(axis=1)
    return bool(bends.any() and np.median(bends[bends > 0]) > _LEAST_NOISE)


def _stuck(values: Array, period_s: float) -> Array:
    """Where all three axes of a sensor repeat one reading for long."""
    stuck = np.zeros(values.shape, bool)
    for _, _, axes in _SENSORS:
        runs = np.r_[0, np.diff(values[:, axes], axis=0).any(axis=1).cumsum()]
        repeats = np.bincount(runs)[runs] - 1
        stuck[:, axes] = (repeats > max(_STUCK_S / period_s, _FEWEST_REPEATS))[:, None]
    return stuck


def _clipped(values: Array) -> Array:
    """Where one axis piles up at a value. Noise spreads out, and thins towards both extremes."""
    levels, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    piled = counts >= _FEWEST_PILED + _PILED * beside
    outermost = np.abs(levels).argmax()
    piled[outermost] |= counts[outermost] >= max(_FEWEST_REPEATS, 2 * beside[outermost] + 1)
    below = np.abs(levels[outermost]) - np.abs(values)
    band = min(_BLURRED[0] * abs(levels[outermost]), _BLURRED[1] * np.ptp(levels))
    if len(levels) > 1:  # coarse readings pile up at each of their steps
        band = max(band, 0.99 * np.diff(levels).min())
    near, further = below < band, (below >= band) & (below < 2 * band)
    if len(values) > near.sum() >= _FEWEST_PILED + _PILED * further.sum():
        # An axis that points up at rest piles up too, but keeps its noise.
        changes, within = np.abs(np.diff(values)), near[1:] & near[:-1]
        if within.any() and np.median(changes[within]) < _CALMER * np.median(changes[~within]):
            return piled[which] | near
    return piled[which]


def _spikes(values: Array, period_s: float) -> Array:
    """By how much (k, 6) readings stand out from their neighbours, where vibration does not."""
    window = round(_SPIKE_WINDOW_S / period_s) | 1
    if window < _FEWEST_IN_WINDOW:
        return np.zeros(values.shape)
    smooth = np.column_stack([median_filter(column, window, mode="mirror") for column in values.T])
    sizes = np.abs(values - smooth)
    # The cap keeps a spike from passing for the vibration around it.
    capped = np.minimum(sizes, np.maximum(_LEAST_SPIKE, _SPIKE * np.median(sizes, axis=0)))
    vibration = uniform_filter1d(capped, round(_VIBRATION_WINDOW_S / period_s), axis=0)
    return (values - smooth) * (sizes > np.maximum(_SPIKE * vibration, _LEAST_SPIKE))


def _damage(values: Array, clipped: Array, stuck: Array) -> str:
    found = []
    for name, unit, axes in _SENSORS:
        if (share := stuck[:, axes].any(axis=1).mean()) > _WORTH_TELLING:
            found.append(f"the IMU's {name} is stuck in {share:.0%} of its readings")
        if (share := clipped[:, axes].any(axis=1).mean()) > _WORTH_TELLING:
            limit = np.abs(values[:, axes][clipped[:, axes]]).max()
            found.append(
                f"the IMU's {name} saturates at {limit:.3g} {unit} in {share:.0%} of its readings"
            )
    return " and ".join(found)
