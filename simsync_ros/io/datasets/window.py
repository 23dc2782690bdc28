"""The part of a recording between --start and --end."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.leaps import with_leaps
from simsync_ros.io.datasets.recording import ReadOptions, Recording, Shot
from simsync_ros.io.text.tables import NANOSECONDS

_ROUNDING_S = 1e-6  # of stamps in text
_IMU_LEAD_NS = NANOSECONDS // 10  # so that the first image has readings before it
_SAMPLED = 30


def windowed(path: Path, recording: Recording, options: ReadOptions) -> Recording:
    """Both ends are included, and count from the first image. `count` becomes an estimate."""
    start, end = options.start or 0.0, math.inf if options.end is None else options.end
    if not 0 <= start < math.inf:
        raise InputError(f"--start must be 0 or more seconds, got {start:g}")
    if not end > start:
        raise InputError(f"--end must be later than --start, got {start:g} to {end:g}")
    if (start, end) == (0, math.inf):
        return recording
    sound = (shot.stamp_ns for shot, is_ahead in with_leaps(recording.shots()) if not is_ahead)
    if not (stamps_ns := list(islice(sound, _SAMPLED))):
        return recording

    def shots() -> Iterator[Shot]:
        latest, has_begun = 0.0, False
        for shot, is_ahead in with_leaps(recording.shots()):
            if not is_ahead:
                latest = max(latest, (shot.stamp_ns - stamps_ns[0]) / NANOSECONDS)
            if latest > end + _ROUNDING_S:
                if has_begun:
                    return
                raise InputError(f"{path} has no image between {start:g} and {end:g} s")
            if has_begun := latest >= start - _ROUNDING_S:
                yield shot
        if not has_begun:
            raise InputError(f"--start is {start:g} s, but {path} ends after {latest:.2f} s")

    def readings() -> Iterator[tuple[int, list[float]]]:
        assert recording.load_imu
        since_ns = stamps_ns[0] + round((start - options.imu_offset) * NANOSECONDS) - _IMU_LEAD_NS
        return (reading for reading in recording.load_imu() if reading[0] >= since_ns)

    count = recording.count
    if len(stamps_ns) > 1 and (period := float(np.median(np.diff(stamps_ns))) / NANOSECONDS) > 0:
        count = max(1, round(min(count, end / period + 1) - start / period))
    return replace(
        recording, count=count, shots=shots, load_imu=readings if recording.load_imu else None
    )
