"""The owner of pose, velocity, biases and covariance, which starts and feeds the filter."""

from dataclasses import replace
from operator import methodcaller

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.filter import Filter
from simsync_ros.frontend.estimator.gyroscope_check import GyroscopeCheck
from simsync_ros.frontend.estimator.measurements import ImageStep, compare
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.frontend.estimator.propagation import Steady
from simsync_ros.frontend.estimator.scale_fit import ScaleFit
from simsync_ros.frontend.estimator.sensing import Sensing
from simsync_ros.frontend.estimator.startup import NO_UP, Call, Startup
from simsync_ros.frontend.estimator.state import IMAGES, TWIST, VELOCITY, State, exp, log, turned
from simsync_ros.geometry import Sim3
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_STEADY_INTERVALS = 4  # for which the last pace is believed
_IMU_PATIENCE_S = 1.0  # after which a rig that has metres without its IMU goes on without it
_LOST_SPEED, _LOST_POSITION = 1.0, 1.0  # standard deviations at which an IMU gives up
_LONGEST_COAST_S, _LONGEST_DRIVE_M = 5.0, 10.0
_SEARCH_S, _SEARCH_ANGLE = 1.0, np.radians(3)  # within which the gyroscope guides the search
_MAP_SCALE, _PREDICTED_SCALE = 0.0125, 0.05  # deviations of a metric map's unit
_CONFLICT = 3.0  # deviations of a fitted scale


class Estimator:
    """Takes each frame twice: `propagate` before it is aligned, then `update` or `coast`."""

    def __init__(self, rig: Rig, metric_map: bool) -> None:
        self.rig, self.sensing = rig, Sensing()
        self.run = object()  # names the filter's frame, which a new filter does not share
        self.why_silent = "no image has been aligned"  # empty while there is a `motion`
        self._metric_map, self._gyroscope = metric_map, GyroscopeCheck()
        self._runs_backwards = False  # whether the scale has come out negative in this segment
        self._filter: Filter | None = None
        self._startup: Startup | None = None
        self._scale_fit: ScaleFit | None = None  # until the map is in metres
        self._first_ns: int | None = None
        self._stamp_ns = self._seen_ns = 0
        self._sensed = False  # whether an IMU or wheels cover all the time since the last image
        self._reckoned = Sim3()  # from the last image to the frame that was last coasted through
        self._pace = np.zeros(6)  # the images' last step per second, in the map's unit
        self._interval_s, self._depth, self._driven_m = 0.0, 1.0, 0.0

    @property
    def state(self) -> State | None:
        """The filter's, while it can be given out."""
        return None if self.why_silent or self._filter is None else self._filter.state

    @property
    def motion(self) -> Motion | None:
        """The camera's in the filter's frame, at the latest frame."""
        if (state := self.state) is None or self._filter is None:
            return None
        back, metric = state.body.rotation.T, self._metric_map or self._filter.estimates_scale
        twist = np.concatenate([back @ state.velocity, back @ state.rate])
        spread = turned(back, state.covariance[TWIST, TWIST])
        body = Motion(self._stamp_ns, state.body, state.body_covariance(), twist, spread, metric)
        return body.of_mounted(state.body_from_camera) if state.level else body

    @property
    def scale(self) -> float | None:
        """The filter's unit of length in one of the map's, if that is known."""
        known = self._filter is not None and self._startup is None and self._filter.knows_scale
        return self._filter.state.scale if self._filter and known else None

    @property
    def scale_doubt(self) -> float:
        """Its standard deviation as a share of it, and 0 if it is not estimated."""
        return min(self._filter.scale_doubt, 1.0) if self._filter else 0.0

    @property
    def imu_fault(self) -> str:
        """Why the IMU is not in use though its readings come."""
        if self._gyroscope.contradicted:
            return "the IMU does not turn as the images do; check its mount, axes and unit"
        if self._runs_backwards:
            return "the IMU accelerates against the images; check its sign (input.imu_negated)"
        return ""

    @property
    def last_step(self) -> Array:
        """The shift and the turn (6,) between the last two images, in depths and radians."""
        return self._pace * self._interval_s / np.repeat([self._depth, 1], 3)

    @property
    def guides_search(self) -> bool:
        """Whether the gyroscope still knows where to look for what the last image saw."""
        is_recent = self._unseen_s < _SEARCH_S and self.sensing.inertial is not None
        return is_recent and self._knows_turn()

    def predictions(self) -> list[Sim3]:
        """Guesses of `last_from_camera` in the map's unit: the sensors', then the last pace."""
        motion = self._pace * min(self._unseen_s, _STEADY_INTERVALS * self._interval_s)
        steady = Sim3(1.0, exp(motion[3:]), motion[:3])
        if self._filter is None or not self._knows_turn():
            return [steady]
        state = self._filter.state
        step = state.anchors[IMAGES].inverse() @ state.camera()[0]
        if wheels := self.sensing.wheel_step:  # which the filter takes only after the image
            step = self._reckoned @ wheels.last_from_camera
        shift = step.translation / scale if (scale := self.scale) else steady.translation
        return [replace(step, translation=shift), steady]

    def reckoned(self) -> tuple[Sim3, Array] | None:
        """After `coast`: `last_from_camera` in the map's unit, and its covariance in the camera."""
        if (state := self.state) is None or (scale := self.scale) is None:
            return None
        step, units = self._reckoned, np.repeat([1 / scale, 1], 3)
        spread = turned(state.camera()[0].rotation.T, _since_image(state)) * np.outer(units, units)
        return replace(step, translation=step.translation / scale), spread

    def propagate(self, frame: Frame) -> None:
        """Go on to a frame's stamp."""
        if self._first_ns is None:
            self._first_ns = self._stamp_ns = self._seen_ns = frame.stamp_ns
        last_ns, self._stamp_ns, sensing = self._stamp_ns, frame.stamp_ns, self.sensing
        sensing.note(frame, self.rig, last_ns)
        if self._filter is None:
            return
        inertial = sensing.inertial if self._filter.state.level else None
        if self._startup is not None:
            self._startup.begin_frame(frame.stamp_ns, sensing.up(frame.stamp_ns), inertial)
        was_sensed = self._sensed or last_ns == self._seen_ns
        self._sensed = was_sensed and bool(inertial or sensing.wheel_step)
        if (seconds := (frame.stamp_ns - last_ns) / 1e9) > 0:
            self._tell(methodcaller("propagate", inertial or self._steady(seconds)))

    def update(self, step: ImageStep) -> None:
        """The frame was aligned."""
        if (seconds := self._unseen_s) > 0:
            turn = log(step.last_from_camera.rotation)
            self._pace = np.concatenate([step.last_from_camera.translation, turn]) / seconds
            self._interval_s = seconds
        self._depth = step.depth
        self._tell(methodcaller("see", step))
        self._roll(seen=True)
        self._fit_scale(step)
        self._check_imu()
        self._saw()

    def rest(self, frame: Frame, step: ImageStep) -> None:
        """In place of `propagate` and `update`, for an image that is the same as the last."""
        if self._filter is None or self.rig.imu:
            self.propagate(frame)
            self.update(step)
        else:  # there is nothing to learn, and a parked robot should cost little
            self._filter.state.velocity, self._filter.state.rate = np.zeros(3), np.zeros(3)
            self._stamp_ns = self._seen_ns = frame.stamp_ns

    def coast(self) -> None:
        """The frame could not be aligned. An IMU or wheels carry the pose on for a while."""
        self._roll(seen=False)
        if (running := self._filter) is None:
            return
        state, wheels = running.state, self.sensing.wheel_step
        self._reckoned = state.anchors[IMAGES].inverse() @ state.camera()[0]
        if self.why_silent:
            return
        if wheels:
            self._driven_m += float(np.linalg.norm(wheels.last_from_camera.translation))
            gives_up = self._driven_m > _LONGEST_DRIVE_M
        else:
            spread = np.trace(_since_image(state)[:3, :3])
            gives_up = self._unseen_s > _LONGEST_COAST_S or spread > _LOST_POSITION**2
        if not self._sensed and not wheels:
            self.why_silent = "the image shows nothing known"
        elif gives_up:
            self.why_silent = "the image has shown nothing known for too long to coast on"
            self._filter = running if wheels else None
        else:
            running.coast()

    def start_segment(self, depth: float) -> None:
        """The frame is a keyframe that nothing links to those before. Follows `coast`."""
        self._tell(methodcaller("start_segment", self._unseen_s * (not self._sensed)))
        self._pace, self._depth, self._runs_backwards = np.zeros(6), depth, False
        if self.rig.imu and self._filter and self._filter.state.level and not self._metric_map:
            self._scale_fit = ScaleFit(self.rig.imu.camera_from_imu)
        self._saw()

    def rescale(self, factor: float, doubt: float) -> None:
        """The map's lengths have grown by a factor, give or take a share."""
        self._pace, self._depth = self._pace * np.repeat([factor, 1], 3), self._depth * factor
        if not self._metric_map:
            self._tell(methodcaller("rescale", factor, doubt))
        if self._scale_fit:
            self._scale_fit.rescale(factor)

    def trust_unit(self, by_network: bool = False) -> None:
        """The map is in metres. It has found them from a longer path than the filter remembers."""
        self._scale_fit, deviation = None, _PREDICTED_SCALE if by_network else _MAP_SCALE
        if self._filter and self._filter.scale_doubt > 2 * deviation:
            self._tell(methodcaller("measure_scale", 1.0, deviation))

    @property
    def _unseen_s(self) -> float:
        return max(self._stamp_ns - self._seen_ns, 0) / 1e9

    @property
    def _has_sound_imu(self) -> bool:
        return self.sensing.has_imu and not self.imu_fault

    def _tell(self, call: Call) -> None:
        if self._filter is not None:
            call(self._filter)
            if self._startup is not None:
                self._startup.note(call)

    def _roll(self, seen: bool) -> None:
        if self.sensing.has_wheels:
            self._tell(methodcaller("roll", self.sensing.wheel_step, seen))

    def _fit_scale(self, step: ImageStep) -> None:
        """A fit that is sure gives the filter its scale, or overrules it."""
        running, inertial = self._filter, self.sensing.inertial
        if not (self._scale_fit and running and inertial) or self.sensing.has_wheels:
            return
        if (fitted := self._scale_fit.add(inertial, step)) is None:
            return
        scale, deviation = fitted
        conflicts = abs(running.state.scale - scale) > _CONFLICT * deviation
        if conflicts or not (running.fitted and running.knows_scale):
            self._tell(methodcaller("measure_scale", scale, deviation))

    def _saw(self) -> None:
        self._seen_ns, self._driven_m, self._reckoned = self._stamp_ns, 0.0, Sim3()
        if self._startup is not None:
            self.why_silent = self._startup.check(self.sensing.has_wheels)
            self._filter = self._startup.filter
            self._startup = self._startup if self.why_silent else None
        elif self._filter is None or self._is_outdated(self._filter):
            self._begin()
        else:
            self.why_silent = ""

    def _check_imu(self) -> None:
        """After an image. No noise, however large, makes up for these faults."""
        inertial, imu, running = self.sensing.inertial, self.rig.imu, self._filter
        if inertial is None or imu is None:
            return
        if self._interval_s == inertial.seconds:
            felt = imu.camera_from_imu.rotation @ inertial.mean_rate
            self._gyroscope.add(felt, self._pace[3:], inertial.seconds)
        if running is not None and running.state.level:
            self._runs_backwards = running.has_negative_scale
            if self.imu_fault:
                self._filter = self._startup = None

    def _is_outdated(self, running: Filter) -> bool:
        """Whether a sensor has come that it was not made for, or it has lost the scale."""
        if running.state.level:
            return not running.knows_scale and running.state.deviation(VELOCITY) > _LOST_SPEED
        lacks_metres = not self._metric_map and not running.estimates_scale
        return self._has_sound_imu or (lacks_metres and self.sensing.has_wheels)

    def _begin(self) -> None:
        self.run, self._filter, self._scale_fit, stamp_ns = object(), None, None, self._stamp_ns
        has_metres = self._metric_map or self.sensing.has_wheels
        is_early = stamp_ns - (self._first_ns or 0) < 1e9 * _IMU_PATIENCE_S
        if self.rig.imu and self._has_sound_imu:
            up = self.sensing.up(stamp_ns)
            self._startup = Startup(self.rig.imu, not self._metric_map, stamp_ns, up)
            self._filter, self.why_silent = self._startup.filter, NO_UP
            self._scale_fit = None if self._metric_map else ScaleFit(self.rig.imu.camera_from_imu)
        elif self.rig.imu and (is_early or not has_metres):
            self.why_silent = self.imu_fault or "there are no readings of the IMU"
        else:
            state = State(Sim3(), False, Sim3())
            self._filter, self.why_silent = Filter(state, has_metres and not self._metric_map), ""

    def _knows_turn(self) -> bool:
        if self._filter is None or not self._sensed:
            return False
        if self.sensing.wheel_step:
            return True
        return bool(np.trace(_since_image(self._filter.state)[3:, 3:]) < _SEARCH_ANGLE**2)

    def _steady(self, seconds: float) -> Steady:
        believed_s = _STEADY_INTERVALS * self._interval_s - (self._unseen_s - seconds)
        moving_s = seconds if self.sensing.wheel_step else min(max(believed_s, 0), seconds)
        return Steady(seconds, moving_s, self._depth * scale if (scale := self.scale) else 1.0)


def _since_image(state: State) -> Array:
    """The covariance (6, 6) of the camera's pose, given that of the last aligned image."""
    jacobian = compare(state, IMAGES)[1]
    return jacobian @ state.covariance @ jacobian.T
