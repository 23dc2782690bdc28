"""One run of the Kalman filter: which measurement is believed, and how noisy the motion is."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.measurements import (
    ImageStep,
    WheelStep,
    advance,
    compare,
    reanchor,
)
from simsync_ros.frontend.estimator.propagation import Inertial, Steady
from simsync_ros.frontend.estimator.state import (
    ACCELEROMETER_BIAS,
    ANCHORS,
    BODY,
    DELAY,
    DRIFT,
    GYROSCOPE_BIAS,
    IMAGES,
    RATE,
    SCALE,
    TILT,
    VELOCITY,
    WHEELS,
    State,
    cross,
    rows_of,
    turned,
)
from simsync_ros.geometry import Sim3

# Standard deviations of what is not known at the start.
UNKNOWN_SPEED = UNKNOWN_RATE = 10.0
_UNKNOWN_TILT, _UNKNOWN_DELAY_S = 0.2, 0.01
_UNKNOWN_GYROSCOPE_BIAS, _UNKNOWN_ACCELEROMETER_BIAS = 0.05, 0.1
_USUAL_DEPTH_M, _UNKNOWN_DEPTH_M = 3.0, 10.0
_SHALLOWEST_M = 0.1

_KNOWN_SCALE, _LOST_SCALE = 0.1, 0.3  # its deviation, as a share of it
_SCALE_DRIFT = 0.05  # the same that one scene depth of the way adds
_SURELY = 6.0  # deviations
_SIGNIFICANT = 3.0  # deviations of an image's position
_CONFLICT_CHI2 = 16.3  # 99.9% of three degrees of freedom
# What the noise is adapted to. Below 3 for turns, whose tremor comes in bursts.
_USUAL_CHI2 = np.array([3.0, 1.2])
_ADAPTATION, _MOST_AGITATION = 0.1, 1e8
_LIVELY = 100.0  # the agitation of a body without an IMU, until the images show less
_SLIPPING_S = 2.0  # wheels that disagree for longer are right, and one camera's scale is wrong
_SCALE_ONLY = slice(SCALE, SCALE + 1)


class Filter:
    """Takes propagations and measurements in the order of time.

    The noise of the motion adapts to the residuals, between frames slowly and in a conflict at
    once. A shaking or saturated IMU therefore costs precision, and never pulls the pose away.
    """

    def __init__(self, state: State, estimates_scale: bool) -> None:
        """With `estimates_scale`, the filter is in metres and the map is not."""
        self.state, self.estimates_scale = state, estimates_scale
        self.rested_s = 0.0  # for which the images have shown no shift, while the scale is unknown
        self.fitted = False  # whether the scale rests on more than the filter itself
        self.agitation = {Steady: np.full(2, _LIVELY), Inertial: np.ones(2)}
        self._motion: Steady | Inertial = Steady(1.0, 0.0, 1.0)
        self._depth: float | None = None  # in the map's unit; None if the scale starts afresh
        self._pending = np.zeros(3)  # the images' shift that the anchor has yet to take
        self._coasted = self._conflict = self._knew = False
        self._slipped_s = 0.0
        state.forget(VELOCITY, UNKNOWN_SPEED)
        state.forget(RATE, UNKNOWN_RATE)
        if state.level:
            state.forget(TILT, _UNKNOWN_TILT)
            state.forget(GYROSCOPE_BIAS, _UNKNOWN_GYROSCOPE_BIAS)
            state.forget(ACCELEROMETER_BIAS, _UNKNOWN_ACCELEROMETER_BIAS)
            state.forget(slice(DELAY, DELAY + 1), _UNKNOWN_DELAY_S)
        # The twist is unknown, and with it how far the delay moves this first image.
        reanchor(state, IMAGES, state.level * (UNKNOWN_SPEED * _UNKNOWN_DELAY_S) ** 2 * np.eye(6))
        reanchor(state, WHEELS)

    @property
    def knows_scale(self) -> bool:
        """Whether the images' steps can be turned into the filter's unit."""
        if not self.estimates_scale:
            return True
        is_plausible = self._depth is not None and self.state.scale * self._depth > _SHALLOWEST_M
        return is_plausible and self.scale_doubt < (_LOST_SCALE if self._knew else _KNOWN_SCALE)

    @property
    def scale_doubt(self) -> float:
        """The deviation of the scale, as a share of it."""
        return self.state.deviation(_SCALE_ONLY) / max(self.state.scale, 1e-9)

    @property
    def has_negative_scale(self) -> bool:
        """Whether the camera surely moves against what the other sensors say."""
        return self.state.scale < -_SURELY * self.state.deviation(_SCALE_ONLY)

    def propagate(self, motion: Steady | Inertial) -> None:
        """Go on to the next frame."""
        self._motion = motion
        motion.propagate(self.state)
        motion.disturb(self.state, motion.densities * self.agitation[type(motion)])

    def see(self, step: ImageStep) -> None:
        """Take an image that was aligned."""
        state = self.state
        noise = self._advance_by_image(step)
        residual, jacobian = compare(state, IMAGES)
        chi2 = self._chi2(residual, jacobian, noise)
        conflict = bool(chi2.max() > _CONFLICT_CHI2)
        # Once is a jump of the images' pose. Twice in a row, the IMU has missed something.
        by_imu = isinstance(self._motion, Inertial)
        if conflict and (self._coasted or (by_imu and not self._conflict)):
            reanchor(state, IMAGES, noise)
        else:
            self._believe(residual, jacobian, noise, chi2)
        self._coasted, self._conflict, self._knew = False, conflict, self.knows_scale
        state.hold(ANCHORS[IMAGES], state.anchors[IMAGES].translation)

    def roll(self, step: WheelStep | None, seen: bool) -> None:
        """Take the wheels' step, after that of the images if they were `seen`. None is a gap."""
        state = self.state
        if step is None:
            reanchor(state, WHEELS, WheelStep.noise)
            return
        advance(state, WHEELS, step.last_from_camera, step.drift(), np.zeros(3))
        residual, jacobian = compare(state, WHEELS)
        chi2 = self._chi2(residual, jacobian, step.noise)
        if not seen:
            self.agitation[Steady] = np.maximum(self.agitation[Steady], _LIVELY)
        if not seen or not self.knows_scale:
            self._believe(residual, jacobian, step.noise, chi2)
        elif chi2.max() <= _CONFLICT_CHI2:
            state.update(residual, jacobian, step.noise)
            self._slipped_s = max(self._slipped_s - self._motion.seconds, 0.0)
        else:
            reanchor(state, WHEELS, step.noise)
            self._slipped_s += self._motion.seconds
            if self._slipped_s > _SLIPPING_S:
                self._depth, self._slipped_s = None, 0.0

    def coast(self) -> None:
        """Note that the pose is given out without an image, and must not jump at the next."""
        self._coasted = True
        self.state.hold(BODY, self.state.body.translation)

    def start_segment(self, unknown_s: float) -> None:
        """The images go on from a new origin and unit, after so long without any sensor."""
        state = self.state
        if unknown_s:
            state.body = state.anchors[IMAGES] @ state.body_from_camera.inverse()
            state.velocity, state.rate = np.zeros(3), np.zeros(3)
            state.forget(VELOCITY, UNKNOWN_SPEED)
            state.forget(RATE, UNKNOWN_RATE)
            state.covariance[DRIFT, DRIFT] += unknown_s**2 * np.eye(6)  # at 1 m/s and 1 rad/s
        reanchor(state, IMAGES)
        state.hold(ANCHORS[IMAGES], state.anchors[IMAGES].translation)
        self._depth, self._pending, self._coasted = None, np.zeros(3), False

    def rescale(self, factor: float, doubt: float) -> None:
        """Follow the map's unit, or keep metres if the filter has them."""
        state = self.state
        self._pending = factor * self._pending
        self._depth = self._depth and factor * self._depth
        if self.estimates_scale:
            state.scale /= factor
            state.transform(_SCALE_ONLY, rows_of(_SCALE_ONLY) / factor)
            state.covariance[SCALE, SCALE] += (doubt * state.scale) ** 2
        else:
            state.velocity = factor * state.velocity
            state.transform(VELOCITY, factor * rows_of(VELOCITY))

    def measure_scale(self, scale: float, deviation: float) -> None:
        """Take the word of the map or of a fit. Far from it, the filter's own was too sure."""
        if self._depth is None:
            return
        state = self.state
        residual = np.array([scale - state.scale])
        if residual[0] ** 2 > _SIGNIFICANT**2 * (deviation**2 + state.covariance[SCALE, SCALE]):
            # The speed is then wrong in proportion.
            along = rows_of(_SCALE_ONLY)[0]
            along[VELOCITY] = state.velocity / max(state.scale, _LOST_SCALE * scale)
            state.covariance += np.outer(along, along) * (_SIGNIFICANT * residual[0]) ** 2
        state.update(residual, rows_of(_SCALE_ONLY), np.array([[deviation**2]]))
        self.fitted = True

    def _advance_by_image(self, step: ImageStep) -> Array:
        """Move the images' anchor, and return the noise of the image in the filter's terms."""
        state, anchor = self.state, self.state.anchors[IMAGES]
        if self.estimates_scale and self._depth is None:
            self._forget_scale(step.depth)
        self._depth, unit = step.depth, state.scale
        shift = self._pending + anchor.rotation @ step.last_from_camera.translation
        noise = turned(anchor.rotation @ step.last_from_camera.rotation, step.noise)
        self._pending, by_scale = np.zeros(3), shift
        if self.knows_scale:
            # Noise in this regressor would shrink the scale whenever nothing accelerates, so
            # the shift that the IMU predicts stands in for the one that the image shows.
            if self.estimates_scale and isinstance(self._motion, Inertial) and not self._coasted:
                by_scale = self._expected_shift() / unit
        else:
            unit = max(float(np.hypot(unit, state.deviation(_SCALE_ONLY))), 1 / step.depth)
            # For the same reason a shift waits until it stands out from the noise.
            if shift @ shift < _SIGNIFICANT**2 * np.trace(noise[:3, :3]):
                noise[:3, :3] += shift @ shift * np.eye(3)
                self._pending, shift, by_scale = shift, np.zeros(3), np.zeros(3)
            self.rested_s = 0.0 if shift.any() else self.rested_s + self._motion.seconds
        if self.estimates_scale:
            way = np.linalg.norm(shift) / step.depth
            state.covariance[SCALE, SCALE] += (_SCALE_DRIFT * state.scale) ** 2 * way
        moved = Sim3(1.0, step.last_from_camera.rotation, state.scale * shift @ anchor.rotation)
        advance(state, IMAGES, moved, step.drift(unit), by_scale)
        units = np.repeat([unit, 1.0], 3)
        return noise * np.outer(units, units)

    def _expected_shift(self) -> Array:
        state = self.state
        arm = state.body.rotation @ state.body_from_camera.translation
        return (state.velocity + cross(state.rate) @ arm) * self._motion.seconds

    def _forget_scale(self, depth: float) -> None:
        self.state.scale = _USUAL_DEPTH_M / depth
        self.state.forget(_SCALE_ONLY, _UNKNOWN_DEPTH_M / depth)

    def _chi2(self, residual: Array, jacobian: Array, noise: Array) -> Array:
        """Of the position and of the attitude (2,)."""
        S = jacobian @ self.state.covariance @ jacobian.T + noise
        parts = residual.reshape(2, 3, 1)
        return (parts * np.linalg.solve([S[:3, :3], S[3:, 3:]], parts)).sum(axis=(1, 2))

    def _believe(self, residual: Array, jacobian: Array, noise: Array, chi2: Array) -> None:
        motion, kind = self._motion, type(self._motion)
        if (conflicts := chi2 > _CONFLICT_CHI2).any():
            missed = np.square(residual).reshape(2, 3).sum(axis=1)
            motion.disturb(self.state, conflicts * missed / motion.spreads())
        change = np.exp(_ADAPTATION * (np.minimum(chi2, 2 * _CONFLICT_CHI2) / _USUAL_CHI2 - 1))
        self.agitation[kind] = np.clip(change * self.agitation[kind], 1, _MOST_AGITATION)
        self.state.update(residual, jacobian, noise)
