"""Readings from sensor_msgs/Imu, also where rates and accelerations come in separate messages."""

import math
import re
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.sensors.bursts import Bursts, Reading
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.sensors import ImuNoise

_OTHER_WORD = {"gyroscope": "accelerometer", "gyro": "accel", "Gyro": "Accel"}
_OTHER_WORD |= {second: first for first, second in _OTHER_WORD.items()}
_HALF = re.compile("|".join(sorted(_OTHER_WORD, key=len, reverse=True)))
_MOST_WAITING = 1000  # readings of one half, until the other is taken to be missing
_PERIODS = 20
_SANE = 0.1, 10.0  # times the usual density; drivers often state a placeholder
_LONGEST_GAP_NS = NANOSECONDS // 10  # between two accelerations that are interpolated


def other_half(topic: str) -> str | None:
    """The accelerometer's topic if this one is named like a gyroscope's, and the reverse."""
    other = _HALF.sub(lambda word: _OTHER_WORD[word[0]], topic)
    return other if other != topic else None


def parts_of(message: Any) -> tuple[list[float] | None, list[float] | None]:
    """The rates and the accelerations, with None for what a covariance of -1 marks as absent."""

    def part(name: str) -> list[float] | None:
        vector = getattr(message, name)
        is_absent = getattr(message, f"{name}_covariance")[0] == -1
        return None if is_absent else [vector.x, vector.y, vector.z]

    return part("angular_velocity"), part("linear_acceleration")


class ImuMessages:
    """Turns messages into whole readings. Halves are joined at the gyroscope's stamps.

    Most drivers leave the absent half zero. No accelerometer reads that, but a gyroscope at rest
    may, so zero rates count as absent only once rates have come alone or the topic is named so.
    """

    def __init__(self, lookup: Callable[[str, str], Sim3 | None]) -> None:
        self.frame = ""  # that of the rates
        self.has_halves = False
        self._lookup, self._has_given = lookup, False
        self._rate_topics: set[str] = set()  # on which rates have come alone
        self._stamps_ns: deque[int] = deque(maxlen=_PERIODS)  # of whole messages
        self._variances = 0.0, 0.0
        self._clocks = Bursts(), Bursts()
        self._rates: deque[Reading] = deque(maxlen=_MOST_WAITING)
        self._accelerations: deque[Reading] = deque(maxlen=_MOST_WAITING)

    @property
    def noise(self) -> ImuNoise | None:
        """What the messages' covariances give, as far as an IMU could have it."""
        if len(self._stamps_ns) < 2 or not any(self._variances):
            return None
        period_s = (
            abs(self._stamps_ns[-1] - self._stamps_ns[0]) / (len(self._stamps_ns) - 1) / NANOSECONDS
        )
        usual, stated = ImuNoise(), {}
        for name, variance in zip(("gyroscope", "accelerometer"), self._variances, strict=True):
            density = math.sqrt(variance * period_s) if variance > 0 else 0.0
            if _SANE[0] <= density / getattr(usual, name) <= _SANE[1]:
                stated[name] = density
        return replace(usual, **stated) if stated else None

    def add(self, topic: str, stamp_ns: int, message: Any) -> list[Reading]:
        """The readings that this message completes, as three rates and three accelerations."""
        rates, accelerations = parts_of(message)
        frame = message.header.frame_id.lstrip("/")
        if not any(accelerations or ()):
            accelerations = None
            if any(rates or ()):
                self._rate_topics.add(topic)
        elif not any(rates or ()) and (self._rate_topics or _is_accelerometer(topic)):
            rates = None
        if rates is not None or not self.frame:
            self.frame = frame
        if rates is not None and accelerations is not None:
            self._rate_topics.discard(topic)
            self._rates.clear()
            self._has_given = True
            self._stamps_ns.append(stamp_ns)
            self._variances = (
                float(message.angular_velocity_covariance[0]),
                float(message.linear_acceleration_covariance[0]),
            )
            return [(stamp_ns, rates + accelerations)]
        self.has_halves = True
        if accelerations is not None:
            if frame != self.frame and (pose := self._lookup(self.frame, frame)):
                accelerations = (pose.rotation @ accelerations).tolist()
            _extend(self._accelerations, self._clocks[1].add(stamp_ns, accelerations))
        elif rates is not None:
            _extend(self._rates, self._clocks[0].add(stamp_ns, rates))
        joined = self._joined()
        self._has_given |= bool(joined)
        if _MOST_WAITING in (len(self._rates), len(self._accelerations)):
            self.check()
        return joined

    def check(self) -> None:
        """Raise InputError if only one half has ever come."""
        if not self._has_given and bool(self._rates) != bool(self._accelerations):
            raise InputError(
                f"the IMU's messages have no "
                f"{'linear_acceleration' if self._rates else 'angular_velocity'}; use a topic with "
                "both rates and accelerations, or two whose names differ by `gyro` and `accel`"
            )

    def _joined(self) -> list[Reading]:
        joined, known = [], self._accelerations
        while self._rates and len(known) > 1:
            (before_ns, before), (after_ns, after) = known[0], known[1]
            if after_ns < self._rates[0][0]:
                known.popleft()
                continue
            stamp_ns, rates = self._rates.popleft()
            if before_ns <= stamp_ns and after_ns - before_ns <= _LONGEST_GAP_NS:
                share = (stamp_ns - before_ns) / (after_ns - before_ns)
                between = np.add(before, share * np.subtract(after, before))
                joined.append((stamp_ns, rates + between.tolist()))
        return joined


def _is_accelerometer(topic: str) -> bool:
    return "accel" in topic.lower() and "gyro" not in topic.lower()


def _extend(waiting: deque[Reading], readings: list[Reading]) -> None:
    """Stamps stay in rising order, even where time jumps back."""
    for reading in readings:
        while waiting and waiting[-1][0] >= reading[0]:
            waiting.pop()
        waiting.append(reading)
