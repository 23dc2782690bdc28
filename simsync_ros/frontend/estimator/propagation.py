"""Carrying the state from one frame to the next: by the IMU, or at a steady pace."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    DELAY,
    GYROSCOPE_BIAS,
    POSITION,
    RATE,
    VELOCITY,
    State,
    cross,
    exp,
    rows_of,
)
from simsync_ros.geometry import Sim3
from simsync_ros.vision.preintegration import GRAVITY, preintegrate
from simsync_ros.vision.sensors import ImuNoise, ImuSamples

DOWN = np.array([0, 0, -GRAVITY])

_MOVING = slice(0, RATE.stop)
_EYE = np.eye(3)
# A data sheet leaves out vibration, and the errors of gain and alignment.
_BEYOND_DATA_SHEET = 5.0
_DELAY_WALK = 5e-4  # s/sqrt(s), as the exposure changes
_RATE_NOISE_HZ = 200.0
# Densities of acceleration for a body that is at rest, in scene depths and in radians.
_QUIET = 0.05, 0.1


@dataclass(frozen=True, eq=False)
class Steady:
    """Constant velocity and rate in the body's own frame, with white accelerations."""

    seconds: float
    moving_s: float  # the part of that time for which the pace is believed
    depth: float  # of the scene, in the filter's unit

    @property
    def densities(self) -> Array:
        """The least noise of translation and of rotation (2,), squared."""
        return np.square([_QUIET[0] * self.depth, _QUIET[1]])

    def propagate(self, state: State) -> None:
        """Move the mean, and the covariance with it."""
        dt, body = self.moving_s, state.body
        turn = exp(state.rate * dt)
        velocity = turn @ state.velocity
        position = body.translation + (state.velocity + velocity) / 2 * dt
        state.body, state.velocity = Sim3(1.0, turn @ body.rotation, position), velocity
        F = rows_of(_MOVING)
        F[POSITION, VELOCITY] = F[ATTITUDE, RATE] = self.seconds * _EYE
        state.transform(_MOVING, F)

    def disturb(self, state: State, densities: Array) -> None:
        """Add the noise of the interval."""
        _integrate_noise(state, POSITION, VELOCITY, densities[0], self.seconds)
        _integrate_noise(state, ATTITUDE, RATE, densities[1], self.seconds)

    def spreads(self) -> Array:
        """The variances (2,) of position and attitude that unit densities give."""
        return np.full(2, self.seconds**3 / 3)


@dataclass(frozen=True, eq=False)
class Inertial:
    """The IMU's readings between two frames.

    With their sums dR, dv and dp (Forster et al., 2017):
        R' = R dR,    v' = v + g t + R dv,    p' = p + v t + g t^2 / 2 + R dp.
    """

    samples: ImuSamples
    stamps_ns: Array  # (2,)
    noise: ImuNoise

    @property
    def seconds(self) -> float:
        """The length of the interval."""
        return float(self.stamps_ns[1] - self.stamps_ns[0]) / 1e9

    @property
    def mean_rate(self) -> Array:
        """Of the readings (3,) over the interval, or of the next one if there is none."""
        first, last = np.searchsorted(self.samples.stamps_ns, self.stamps_ns)
        first = min(first, len(self.samples.stamps_ns) - 1)
        return self.samples.rates[first : last + 1].mean(axis=0)

    @property
    def densities(self) -> Array:
        """The least noise of translation and of rotation (2,), squared."""
        return np.square([self.noise.accelerometer, self.noise.gyroscope]) * _BEYOND_DATA_SHEET**2

    def propagate(self, state: State) -> None:
        """Move the mean, and the covariance with it."""
        summed = preintegrate(self.samples, self.stamps_ns, state.gyroscope_bias)
        t, R, bias = self.seconds, state.body.rotation, state.accelerometer_bias
        dv = R @ (summed.velocities[0] + summed.velocity_by_bias[0] @ bias)
        dp = R @ (summed.positions[0] + summed.position_by_bias[0] @ bias)
        position = state.body.translation + state.velocity * t + DOWN * t**2 / 2 + dp
        state.body = Sim3(1.0, R @ summed.rotations[0], position)
        state.velocity = state.velocity + DOWN * t + dv
        state.rate = state.body.rotation @ summed.rates[1]

        F, by_bias = rows_of(_MOVING), state.body.rotation @ summed.rotation_by_bias[0]
        F[POSITION, VELOCITY], F[ATTITUDE, GYROSCOPE_BIAS] = t * _EYE, by_bias
        F[POSITION, ATTITUDE], F[VELOCITY, ATTITUDE] = -cross(dp), -cross(dv)
        F[POSITION, GYROSCOPE_BIAS] = F[POSITION, ATTITUDE] @ by_bias / 3
        F[VELOCITY, GYROSCOPE_BIAS] = F[VELOCITY, ATTITUDE] @ by_bias / 2
        F[POSITION, ACCELEROMETER_BIAS] = R @ summed.position_by_bias[0]
        F[VELOCITY, ACCELEROMETER_BIAS] = R @ summed.velocity_by_bias[0]
        F[RATE, RATE], F[RATE, GYROSCOPE_BIAS] = 0, -state.body.rotation
        state.transform(_MOVING, F)
        P = state.covariance
        # Vibration is in the rate of this moment, though it leaves the attitude alone.
        P[RATE, RATE] += np.square(np.diff(self.samples.rates, axis=0)).mean() * _EYE
        P[DELAY, DELAY] += _DELAY_WALK**2 * t
        P[GYROSCOPE_BIAS, GYROSCOPE_BIAS] += self.noise.gyroscope_walk**2 * t * _EYE
        P[ACCELEROMETER_BIAS, ACCELEROMETER_BIAS] += self.noise.accelerometer_walk**2 * t * _EYE

    def disturb(self, state: State, densities: Array) -> None:
        """Add the noise of the interval."""
        _integrate_noise(state, POSITION, VELOCITY, densities[0], self.seconds)
        state.covariance[ATTITUDE, ATTITUDE] += densities[1] * self.seconds * _EYE
        state.covariance[RATE, RATE] += densities[1] * _RATE_NOISE_HZ * _EYE

    def spreads(self) -> Array:
        """The variances (2,) of position and attitude that unit densities give."""
        return np.array([self.seconds**3 / 3, self.seconds])


def _integrate_noise(state: State, value: slice, rate: slice, density: float, t: float) -> None:
    P = state.covariance
    P[value, value] += density * t**3 / 3 * _EYE
    P[value, rate] += density * t**2 / 2 * _EYE
    P[rate, value] += density * t**2 / 2 * _EYE
    P[rate, rate] += density * t * _EYE
