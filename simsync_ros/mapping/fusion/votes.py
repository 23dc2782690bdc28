"""Which sensor is wrong when two give the map different scales.

An IMU's metre is checked by gravity, whose size is known. Nothing checks a baseline, a depth unit
or a wheel's size. So the IMU is believed over any one of those, and two sensors over the third.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

IMU, ODOMETRY, STEREO, DEPTH = "the IMU", "the odometry", "stereo", "the depth sensor"
OBSERVABLE = 0.04  # deviation of the scale below which a map is called metric
TELLING = 3 * OBSERVABLE
UNCALIBRATED = 0.01  # what no averaging removes: a wheel's radius, a baseline, a sensor's gain
_CONTRADICTION = 3.5, 0.05  # in standard deviations and as a share: both must be passed

CURES = {
    IMU: "check the IMU's axes, units and mount, and input.imu_offset",
    ODOMETRY: "check the wheels' size, that the odometry is in metres, and the camera's mount",
    STEREO: "check the stereo baseline, which must be in metres",
    DEPTH: "check the unit of the depth images",
}


class Vote(NamedTuple):
    """The metres in the map's unit by one sensor."""

    sensor: str
    log_scale: float
    deviation: float

    def contradicts(self, other: "Vote") -> bool:
        """Whether the two cannot both be right."""
        noise = _CONTRADICTION[0] * np.hypot(self.deviation, other.deviation)
        return bool(abs(self.log_scale - other.log_scale) > max(noise, _CONTRADICTION[1]))

    def confirms(self, other: "Vote") -> bool:
        """Whether this one knows the scale, and has about the other's."""
        return self.deviation < TELLING and not self.contradicts(other)

    def against(self, other: "Vote") -> str:
        """How it differs."""
        ratio = np.exp(self.log_scale - other.log_scale)
        return f"{self.sensor} makes distances {ratio:.3g} times as long as {other.sensor} does"


def mean(votes: Sequence[Vote]) -> Vote | None:
    """Votes that say next to nothing are not added up, since many of them would look like one."""
    telling = [vote for vote in votes if vote.deviation < TELLING]
    if not telling:
        return min(votes, key=lambda vote: vote.deviation, default=None)
    weights = np.array([vote.deviation for vote in telling]) ** -2
    average = float(np.average([vote.log_scale for vote in telling], weights=weights))
    return Vote(telling[0].sensor, average, max(float(weights.sum() ** -0.5), UNCALIBRATED))


def blame(votes: Sequence[Vote]) -> Iterator[tuple[str, str, str]]:
    """Each sensor that is to blame, with a cause and a cure. There is at most one vote of each."""
    for vote in votes:
        others = [other for other in votes if other is not vote]
        against = [other for other in others if other.contradicts(vote)]
        allies = [other for other in others if other.confirms(vote)]
        if not against or any(all(map(ally.contradicts, against)) for ally in allies):
            continue
        if len(against) == 2 and against[0].confirms(against[1]):
            cause = f"{vote.against(against[0])}, which {against[1].sensor} confirms"
            yield vote.sensor, cause, CURES[vote.sensor]
        elif imu := next((other for other in against if other.sensor == IMU), None):
            yield vote.sensor, vote.against(imu), CURES[vote.sensor]
        elif vote.sensor == ODOMETRY:
            cause = f"{vote.against(against[0])}, and either may be wrong"
            cure = f"measure a known distance to tell which, then {CURES[against[0].sensor]}, or "
            yield against[0].sensor, cause, cure + CURES[ODOMETRY]
