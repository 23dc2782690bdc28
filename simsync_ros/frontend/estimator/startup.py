"""Starting a filter that has an IMU, at rest or in motion."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.filter import Filter
from simsync_ros.frontend.estimator.propagation import Inertial
from simsync_ros.frontend.estimator.state import TILT, VELOCITY, State
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import levelling
from simsync_ros.vision.preintegration import preintegrate
from simsync_ros.vision.sensors import Imu

_WINDOW_S = 4.0  # a start that takes longer is tried again from its middle
_RESTED_S = 0.5
_TILT, _SPEED, _SPEED_SHARE = np.radians(2), 0.05, 0.1  # standard deviations that will do

NO_UP = "the IMU has yet to show which way is up"
NO_METRES = "one camera and an IMU show metres only at rest or when the speed changes"

Call = Callable[[Filter], None]


@dataclass(eq=False)
class _Moment:
    """All that the filter was told of one frame, so that another can hear it."""

    stamp_ns: int
    up: Array  # (3,) in the body, roughly
    inertial: Inertial | None = None
    seen: bool = False
    calls: list[Call] = field(default_factory=list)


class Startup:
    """Runs a filter that knows neither speed, tilt nor scale, until it knows them well enough.

    That filter is linear in speed and scale, but not in the tilt that it first guessed. So once it
    has an answer, another hears everything again from the better guess.
    """

    def __init__(self, imu: Imu, estimates_scale: bool, stamp_ns: int, up: Array) -> None:
        self._body_from_camera, self._estimates_scale = (
            imu.camera_from_imu.inverse(),
            estimates_scale,
        )
        self._moments = [_Moment(stamp_ns, up, seen=True)]
        self.filter = self._replayed(levelling(up).rotation, np.zeros(3))

    def begin_frame(self, stamp_ns: int, up: Array, inertial: Inertial | None) -> None:
        """The calls that follow concern a new frame."""
        self._moments.append(_Moment(stamp_ns, up, inertial))

    def note(self, call: Call) -> None:
        """Keep what the filter has been told."""
        self._moments[-1].calls.append(call)

    def check(self, has_wheels: bool) -> str:
        """After an image that was aligned: why `filter` cannot be given out yet, if it cannot."""
        moments = self._moments
        moments[-1].seen = True
        if not self._why_not(has_wheels):
            attitude, bias = self.filter.state.body.rotation, self.filter.state.gyroscope_bias
            for inertial in filter(None, (moment.inertial for moment in moments[:0:-1])):
                turn = preintegrate(inertial.samples, inertial.stamps_ns, bias).rotations[0]
                attitude = attitude @ turn.T
            self.filter = self._replayed(attitude, bias)
        why = self._why_not(has_wheels)
        if why and moments[-1].stamp_ns - moments[0].stamp_ns > 1e9 * _WINDOW_S:
            first = next(k for k in range(len(moments) // 2, len(moments)) if moments[k].seen)
            self._moments = moments[first:]
            self.filter = self._replayed(levelling(moments[first].up).rotation, np.zeros(3))
        return why

    def _why_not(self, has_wheels: bool) -> str:
        state = self.filter.state
        has_metres = self.filter.knows_scale and (self.filter.fitted or not self._estimates_scale)
        if not (has_metres or self.filter.rested_s >= _RESTED_S or has_wheels):
            return NO_METRES
        allowed = max(_SPEED, _SPEED_SHARE * float(np.linalg.norm(state.velocity)))
        if state.deviation(VELOCITY) > allowed:
            return NO_METRES if self._estimates_scale else NO_UP
        return NO_UP if state.deviation(TILT) > _TILT else ""

    def _replayed(self, attitude: Array, gyroscope_bias: Array) -> Filter:
        body = Sim3(1.0, attitude)
        state = State(self._body_from_camera, True, body, gyroscope_bias=gyroscope_bias)
        fresh = Filter(state, self._estimates_scale)
        for moment in self._moments[1:]:
            for call in moment.calls:
                call(fresh)
        return fresh
