"""IMU readings from their arrival to the frames that they go with."""

import threading
from collections import deque
from itertools import islice

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.sensors.bursts import Bursts, Reading
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.text.tables import NANOSECONDS, stamp_text
from simsync_ros.vision.sensors import ImuSamples

_GRAVITY = 9.80665
# Bounds on the median size of the acceleration, in units of gravity.
_LIKE_GRAVITY = (0.7, 1.4)
_SAMPLES_FOR_UNIT, _SAMPLES_FOR_DIRECTION = 200, 20
# In rad/s: past a gyroscope's 2000 deg/s on all axes, and too fast to keep up for a second.
_FULL_SCALE_RATE, _SUSTAINED_RATE = 61.0, 10.0
_SAMPLES_PAST_FULL_SCALE = 5
_GAP_PERIODS = 5
_PERIODS_KEPT = 50
_OTHER_CLOCK_NS = NANOSECONDS
_HISTORY_NS = 2 * NANOSECONDS  # what the first frame gets of the time before it


class ImuStream:
    """Holds readings until a frame takes them, in SI units. Safe from any thread."""

    def __init__(self, warn: Warn, most_samples: int | None = None, negated: bool = False) -> None:
        self.rate_unit = 1.0  # rad/s; it changes once the rates show that they are in degrees
        self._warn, self._sign = warn, -1.0 if negated else 1.0
        self._bursts = Bursts()
        self._lock = threading.Lock()
        self._waiting: deque[Reading] = deque(maxlen=most_samples)
        self._newest_ns: int | None = None
        self._taken_ns: int | None = None
        self._periods_ns: deque[int] = deque(maxlen=_PERIODS_KEPT)
        self._acceleration_unit: float | None = None
        self._fast_since_ns: int | None = None
        self._past_full_scale = 0

    def add(self, stamp_ns: int, reading: list[float]) -> list[tuple[int, Array]]:
        """Take in three rates and three accelerations. Returns what is new, once in SI units."""
        if not all(abs(value) < 1e9 for value in reading):
            self._warn("IMU values", "IMU readings that hold NaN or infinity are skipped")
            return []
        with self._lock:
            new = [one for one in self._bursts.add(stamp_ns, reading) if self._append(*one)]
        if self._acceleration_unit is None:
            return []
        units = np.repeat([self.rate_unit, self._sign * self._acceleration_unit], 3)
        return [(measured_ns, units * values) for measured_ns, values in new]

    def reaches(self, stamp_ns: int) -> bool:
        """Whether the readings up to this time have come."""
        return self._newest_ns is not None and self._newest_ns >= stamp_ns

    def take(self, stamp_ns: int, offset_ns: int = 0) -> ImuSamples | None:
        """The readings not yet taken, up to the first that is at or after an image's stamp.

        `offset_ns` is added to their stamps. Raises InputError if they are in no known unit.
        """
        own_ns = stamp_ns - offset_ns
        with self._lock:
            self._check_clock(own_ns)
            while self._taken_ns is None and self._waiting:
                if self._waiting[0][0] >= own_ns - _HISTORY_NS:
                    break
                self._waiting.popleft()
            if self._waiting and self._acceleration_unit is None:
                self._acceleration_unit = self._find_acceleration_unit()
            taken: list[Reading] = []
            last_ns = self._taken_ns
            while self._waiting and (last_ns is None or last_ns < own_ns):
                if self._waiting[0][0] > own_ns + _OTHER_CLOCK_NS:
                    break
                taken.append(self._waiting.popleft())
                self._check_gap(last_ns, last_ns := taken[-1][0])
            self._taken_ns = last_ns
        if not taken or self._acceleration_unit is None:
            return None
        if self._acceleration_unit != 1:
            self._warn("IMU in g", "the IMU's accelerations are in g, and are converted to m/s^2")
        if self.rate_unit != 1:
            self._warn("IMU in degrees", "the IMU's rates are in deg/s, and are converted to rad/s")
        if self._bursts.found:
            self._warn(
                "IMU bursts",
                "the IMU's readings are stamped as they arrive, in bursts, and are spread evenly",
            )
        stamps, readings = (np.array(column) for column in zip(*taken, strict=True))
        rates, accelerations = np.hsplit(readings.astype(float), 2)
        accelerations *= self._sign * self._acceleration_unit
        return ImuSamples(stamps + offset_ns, rates * self.rate_unit, accelerations)

    def _append(self, stamp_ns: int, reading: list[float]) -> bool:
        if self._newest_ns is not None and stamp_ns <= self._newest_ns:
            if stamp_ns > self._newest_ns - _OTHER_CLOCK_NS:
                self._warn("IMU stamps", "IMU readings with a repeated or older stamp are skipped")
                return False
            # Time jumped back, as when a bag loops, or the last reading was stamped far ahead.
            while self._waiting and self._waiting[-1][0] >= stamp_ns:
                self._waiting.pop()
            if self._taken_ns is not None and self._taken_ns >= stamp_ns:
                self._taken_ns = None
            self._fast_since_ns = None
        self._newest_ns = stamp_ns
        self._waiting.append((stamp_ns, reading))
        self._watch_rate(stamp_ns, sum(rate**2 for rate in reading[:3]) ** 0.5)
        return True

    def _watch_rate(self, stamp_ns: int, rate: float) -> None:
        self._past_full_scale = self._past_full_scale + 1 if rate > _FULL_SCALE_RATE else 0
        if rate <= _SUSTAINED_RATE:
            self._fast_since_ns = None
        elif self._fast_since_ns is None:
            self._fast_since_ns = stamp_ns
        fast_ns = 0 if self._fast_since_ns is None else stamp_ns - self._fast_since_ns
        if fast_ns >= NANOSECONDS or self._past_full_scale >= _SAMPLES_PAST_FULL_SCALE:
            self.rate_unit = np.pi / 180

    def _find_acceleration_unit(self) -> float:
        start = [reading[3:] for _, reading in islice(self._waiting, _SAMPLES_FOR_UNIT)]
        size, (low, high) = float(np.median(np.linalg.norm(start, axis=1))), _LIKE_GRAVITY
        for unit in (1.0, _GRAVITY):
            # Gravity keeps its direction for a moment; the motion of an IMU without it does not.
            steady = np.linalg.norm(np.mean(start[:_SAMPLES_FOR_DIRECTION], axis=0)) > size / 2
            if low < size * unit / _GRAVITY < high and (steady or unit == 1):
                return unit
        raise InputError(
            f"the IMU's accelerations have a size of {size:.3g}, which is gravity neither in m/s^2 "
            "nor in g; give the raw readings in m/s^2, with gravity left in"
        )

    def _check_clock(self, stamp_ns: int) -> None:
        if self._newest_ns is None:
            return
        behind = stamp_ns - self._newest_ns
        ahead = self._waiting[0][0] - stamp_ns if self._waiting and self._taken_ns is None else 0
        if max(behind, ahead) > _OTHER_CLOCK_NS:
            lag = (behind if behind > ahead else -ahead) / NANOSECONDS
            self._warn(
                "IMU clock",
                f"the IMU's nearest reading is stamped {lag:+.3f} s before the image; if it has "
                "not stopped, it is on another clock: add that to input.imu_offset",
            )

    def _check_gap(self, before_ns: int | None, stamp_ns: int) -> None:
        if before_ns is None:
            return
        period, usual = stamp_ns - before_ns, self._periods_ns
        # The first bursts pass as they are, until there are enough to recognise.
        if len(usual) >= (
            _PERIODS_KEPT if self._bursts.found else 1
        ) and period > _GAP_PERIODS * sum(usual) / len(usual):
            self._warn(
                "IMU gap",
                f"the IMU has a gap of {period / NANOSECONDS:.3f} s after {stamp_text(before_ns)}",
            )
        else:
            usual.append(period)
