"""The IMU's equations over a chain of poses, and its factor.

Two successive intervals give one equation that is free of velocities. With x the IMU's positions,
R its rotations, T the intervals' lengths and dv, dp their preintegrated motions, at each inner k:

    (x[k+1] - x[k]) / T[k] - (x[k] - x[k-1]) / T[k-1]
        = g (T[k-1] + T[k]) / 2 + R[k] dp[k] / T[k] + R[k-1] (dv[k-1] - dp[k-1] / T[k-1])
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import hat
from simsync_ros.mapping.fusion.screening import Screened, screen
from simsync_ros.mapping.refine.factors.motion import MotionFactor, turn_residuals
from simsync_ros.vision.preintegration import GRAVITY, preintegrate
from simsync_ros.vision.sensors import Imu, ImuSamples

_IN_MOTION = 3.0  # densities are measured at rest, without vibration or errors of gain
_ALIASING = 0.2, 0.02  # density that each second of the sampling period adds: force and rate
_SEEN_TILT = np.radians(0.1)  # error of the images' rotations, through which gravity leaks
_SWEPT = 0.25  # share of an interval's turn by which an axis misses its mean direction
# What the factor leaves open about the estimate that it is given
_GRAVITY_SLACK, _FORCE_SLACK, _RATE_SLACK = 0.3, 0.05, 0.002


@dataclass(frozen=True, eq=False)
class ImuState:
    """What is estimated of the IMU itself."""

    gyroscope_bias: Array = field(default_factory=lambda: np.zeros(3))
    accelerometer_bias: Array = field(default_factory=lambda: np.zeros(3))
    offset_s: float = 0.0  # an image stamped t was taken at t + offset on the IMU's clock


class Chain:
    """The equations for cameras at n + 1 stamps, with everything turned into their frames."""

    def __init__(self, imu: Imu, samples: ImuSamples, stamps_ns: Array, state: ImuState) -> None:
        samples, moments = screen(samples), stamps_ns + round(state.offset_s * 1e9)
        summed, mount = preintegrate(samples, moments, state.gyroscope_bias), imu.camera_from_imu
        T, C, k = summed.seconds, mount.rotation, np.arange(len(summed.seconds) - 1)
        self.seconds, self.covered, self.spans = T, summed.covered, (T[:-1] + T[1:]) / 2
        self.turns, self.rates = C @ summed.rotations @ C.T, summed.rates @ C.T
        self.turn_by_bias = C @ summed.rotation_by_bias

        self.differences = np.zeros((len(k), len(T) + 1))  # the left side, from positions
        self.differences[k, k], self.differences[k, k + 2] = 1 / T[:-1], 1 / T[1:]
        self.differences[k, k + 1] = -1 / T[:-1] - 1 / T[1:]
        # For each equation and camera: three columns for the accelerometer's bias, and the rest.
        dv = C @ np.dstack([summed.velocity_by_bias, summed.velocities])
        dp = C @ np.dstack([summed.position_by_bias, summed.positions]) / T[:, None, None]
        self._forces = np.zeros((len(k), 3, 3, 4))
        self._forces[:, 0], self._forces[:, 1] = (dv - dp)[:-1], dp[1:]
        self._cameras = k[:, None] + np.arange(3)
        self._forces[..., 3] -= (
            self.differences[k[:, None], self._cameras, None] * mount.translation
        )
        self._bias = np.r_[state.accelerometer_bias, 1]

        period = float(np.median(np.diff(samples.stamps_ns))) / 1e9
        densities = _IN_MOTION * np.array([imu.noise.accelerometer, imu.noise.gyroscope])
        force, rate = np.hypot(densities, np.multiply(_ALIASING, period))
        self.turn_variances = rate**2 * T + imu.noise.gyroscope_walk**2 * T.sum() * T**2
        shared, ages = np.diag(T[1:-1] / 6, 1)[: len(k), : len(k)], T.cumsum()[:-1]
        self.covariance = (  # of the equations, the same along each axis
            force**2 * (np.diag(2 / 3 * self.spans) + shared + shared.T)
            + np.diag((GRAVITY * _SEEN_TILT * self.spans) ** 2)
            + imu.noise.accelerometer_walk**2
            * np.minimum.outer(ages, ages)
            * np.outer(self.spans, self.spans)
        )
        turned, sped = np.hsplit(_unmeasured(samples, moments), 2)
        self.damaged = bool(turned.any() or sped.any())
        self.turn_variances += (turned**2).sum(axis=1)
        # An axis turns during its interval, and a turn that was missed lets gravity leak in.
        along = (C + self.turns @ C) / 2 * sped[:, None]
        swept = _SWEPT * (self.turns @ C - C) * sped[:, None]
        leak = (swept**2).sum(axis=(1, 2)) + (GRAVITY * T) ** 2 * (turned**2).sum(axis=1)
        self._damage = along @ along.transpose(0, 2, 1) + leak[:, None, None] * np.eye(3)

    def full_covariance(self, rotations: Array) -> Array:
        """Of the equations' three axes (3 n - 3, 3 n - 3), with what damaged readings add."""
        covariance, k = np.kron(self.covariance, np.eye(3)), np.arange(len(self.spans))
        damage = rotations[:-1] @ self._damage @ rotations[:-1].transpose(0, 2, 1)
        covariance.reshape(len(k), 3, len(k), 3)[k, :, k] += damage[:-1] + damage[1:]
        return covariance

    def measured(self, rotations: Array) -> tuple[Array, Array]:
        """The right side (n - 1, 3) for the cameras without gravity, and its slope by the bias."""
        forces = (rotations[self._cameras] @ self._forces).sum(axis=1)
        return forces @ self._bias, forces[..., :3]

    def jacobian(self, rotations: Array) -> Array:
        """Of the left side less the right (n - 1, 3, n + 1, 6), as in `MotionFactor.rows`."""
        jacobian = np.zeros((len(self.spans), 3, len(rotations), 6))
        jacobian[..., :3] = -np.einsum("km,mab->kamb", self.differences, rotations)
        by_turn = -rotations[self._cameras] @ hat(self._forces @ self._bias)
        jacobian[np.arange(len(self.spans))[:, None], :, self._cameras, 3:] = by_turn
        return jacobian


def _unmeasured(samples: Screened, moments_ns: Array) -> Array:
    """The deviations (n, 6) that damaged readings add to each interval's turn and velocity."""
    times, moments = ((stamps - moments_ns[0]) / 1e9 for stamps in (samples.stamps_ns, moments_ns))
    areas = (samples.deviations[1:] + samples.deviations[:-1]) / 2 * np.diff(times)[:, None]
    sums = np.vstack([np.zeros(6), areas.cumsum(axis=0)])
    return np.diff([np.interp(moments, times, column) for column in sums.T]).T


class InertialFactor(MotionFactor):
    """A chain of keyframes. Velocities cancel, and gravity and the biases are marginalised."""

    def __init__(
        self, keyframes: list[int], chain: Chain, rotations: Array, gravity: Array
    ) -> None:
        self.keyframes, self._chain, self._gravity = keyframes, chain, gravity
        by_gravity = np.kron(
            chain.spans[:, None], np.eye(3) - np.outer(gravity, gravity) / GRAVITY**2
        )
        by_force = chain.measured(rotations)[1].reshape(-1, 3)
        by_rate = chain.turn_by_bias.reshape(-1, 3)
        covariance = scipy.linalg.block_diag(
            chain.full_covariance(rotations)
            + _GRAVITY_SLACK**2 * by_gravity @ by_gravity.T
            + _FORCE_SLACK**2 * by_force @ by_force.T,
            np.diag(np.repeat(chain.turn_variances, 3)) + _RATE_SLACK**2 * by_rate @ by_rate.T,
        )
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        self.cauchy_chi2 = 2.0 * len(covariance)

    def rows(self, rotations: Array, positions: Array) -> tuple[Array, Array]:
        chain = self._chain
        errors = chain.differences @ positions - chain.measured(rotations)[0]
        errors -= np.outer(chain.spans, self._gravity)
        turns, by_turn = turn_residuals(chain.turns, rotations)
        jacobian = np.concatenate([chain.jacobian(rotations), by_turn]).reshape(
            -1, len(rotations), 6
        )
        residuals = np.concatenate([errors, turns]).ravel()
        return self._whitening @ residuals, np.tensordot(self._whitening, jacobian, 1)
