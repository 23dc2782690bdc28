"""One camera's scale from the last seconds of images and IMU readings, in one least-squares fit.

A filter multiplies the images' steps by the scale. Where little accelerates, their errors then
shrink it, and the filter is sure of that. Here the images are the measurement and the IMU's path
is the regressor. With s the scale, D the twice integrated force and b its bias:

    p(t) = p(0) + (v t + g t^2 / 2 + D(t) + D'(t) b) / s

which is linear in p(0), 1/s, v/s, b/s and the change of g over s.
"""

from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.estimator.measurements import ImageStep
from simsync_ros.frontend.estimator.propagation import Inertial
from simsync_ros.frontend.estimator.state import log
from simsync_ros.geometry import Sim3
from simsync_ros.vision.preintegration import GRAVITY, preintegrate
from simsync_ros.vision.sensors import ImuSamples

_SHORTEST_S, _LONGEST_S, _PERIOD_S = 0.7, 4.0, 0.24
_SHORTEST_WAY = 0.01  # scene depths
_JITTER, _DRIFT = 0.0003, 0.003  # of the images' positions: always, and after one scene depth
_BIAS = 0.1  # m/s^2
_DEEPEST_M, _USUAL_DEPTH_M = 30.0, 5.0
_ROUNDS = 4
_SURE = 0.08  # deviation of the scale, as a share of it


class ScaleFit:
    """Takes the steps between successive frames, each with its readings."""

    def __init__(self, camera_from_imu: Sim3) -> None:
        self._camera_from_imu, self._fitted_ns = camera_from_imu, 0
        self._steps: list[tuple[Inertial, Sim3]] = []

    def rescale(self, factor: float) -> None:
        """The map's lengths have grown by a factor."""
        self._steps = [(i, replace(s, translation=factor * s.translation)) for i, s in self._steps]

    def add(self, inertial: Inertial, step: ImageStep) -> tuple[float, float] | None:
        """The scale and its deviation: a few times a second, and if the motion shows it."""
        steps, (last_ns, now_ns) = self._steps, inertial.stamps_ns
        if steps and steps[-1][0].stamps_ns[1] != last_ns:
            steps.clear()
        steps.append((inertial, step.last_from_camera))
        while len(steps) > 1 and now_ns - steps[0][0].stamps_ns[0] > 1e9 * _LONGEST_S:
            del steps[0]
        is_short = now_ns - steps[0][0].stamps_ns[0] < 1e9 * _SHORTEST_S
        if is_short or now_ns - self._fitted_ns < 1e9 * _PERIOD_S:
            return None
        self._fitted_ns, poses = now_ns, [Sim3()]
        for _, each in steps:
            poses.append(poses[-1] @ each)
        path = np.array([pose.translation for pose in poses]) / step.depth
        if np.ptp(path, axis=0).max() < _SHORTEST_WAY:
            return None
        attitudes = np.array([pose.rotation for pose in poses]) @ self._camera_from_imu.rotation
        return self._fit(path, attitudes, step.depth)

    def _fit(self, path: Array, attitudes: Array, depth: float) -> tuple[float, float] | None:
        """`path` (n, 3) is in scene depths, and the IMU's `attitudes` are as the images show."""
        inertials = [inertial for inertial, _ in self._steps]
        stamps_ns = np.r_[inertials[0].stamps_ns[0], [each.stamps_ns[1] for each in inertials]]
        attitudes, once, twice = _integrated(_joined(inertials), stamps_ns, attitudes)
        t, eye = ((stamps_ns - stamps_ns[0]) / 1e9)[:, None, None], np.eye(3)
        arms = attitudes @ self._camera_from_imu.inverse().translation[:, None]
        way = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
        noise = _JITTER**2 * np.eye(len(way)) + _DRIFT**2 * np.minimum.outer(way, way)
        whitening = np.linalg.inv(np.linalg.cholesky(noise))
        seen, gravity, inverse = (whitening @ path).ravel(), -once[-1, :, 0], 1 / _USUAL_DEPTH_M
        for _ in range(_ROUNDS):
            gravity = gravity * GRAVITY / max(float(np.linalg.norm(gravity)), 1e-9)
            across = np.linalg.svd(gravity[None])[2][1:].T
            felt = twice[..., :1] + arms + gravity[:, None] * t**2 / 2
            columns = np.dstack([felt, across * t**2 / 2, twice[..., 1:], eye * t, eye + 0 * t])
            A = np.tensordot(whitening, columns, 1).reshape(len(seen), -1)
            H = A.T @ A + 1e-9 * np.eye(A.shape[1])
            H[3:6, 3:6] += eye / (_BIAS * inverse) ** 2
            x = np.linalg.solve(H, A.T @ seen)
            inverse = max(abs(x[0]), 1 / _DEEPEST_M)
            gravity = gravity + across @ np.clip(x[1:3] / inverse, -2, 2)
        variance = np.linalg.inv(H)[0, 0] * max(float(np.mean((A @ x - seen) ** 2)), 1.0)
        if not (deviation := np.sqrt(abs(variance))) < _SURE * x[0]:
            return None
        return float(1 / (depth * x[0])), float(deviation / (depth * x[0] ** 2))


def _joined(inertials: list[Inertial]) -> ImuSamples:
    """Their readings overlap."""
    parts = [each.samples for each in inertials]
    stamps_ns, rows = np.unique(np.concatenate([p.stamps_ns for p in parts]), return_index=True)
    rates = np.concatenate([part.rates for part in parts])
    forces = np.concatenate([part.accelerations for part in parts])
    return ImuSamples(stamps_ns, rates[rows], forces[rows])


def _integrated(samples: ImuSamples, stamps_ns: Array, seen: Array) -> tuple[Array, Array, Array]:
    """The gyroscope's attitudes, without the bias that `seen` shows, and both integrals (n, 3, 4).

    Their first column is of the force, and the others are its derivatives by the bias.
    """
    summed = preintegrate(samples, stamps_ns, np.zeros(3))
    misses = summed.rotations.transpose(0, 2, 1) @ seen[:-1].transpose(0, 2, 1) @ seen[1:]
    missed = np.sum([log(miss) for miss in misses], axis=0)
    bias = np.linalg.lstsq(summed.rotation_by_bias.sum(axis=0), missed, rcond=None)[0]
    summed, turns = preintegrate(samples, stamps_ns, bias), [seen[0]]
    for turn in summed.rotations:
        turns.append(turns[-1] @ turn)
    attitudes, none = np.array(turns), np.zeros((1, 3, 4))
    faster = attitudes[:-1] @ np.dstack([summed.velocities, summed.velocity_by_bias])
    further = attitudes[:-1] @ np.dstack([summed.positions, summed.position_by_bias])
    once = np.concatenate([none, faster.cumsum(axis=0)])
    further += once[:-1] * summed.seconds[:, None, None]
    return attitudes, once, np.concatenate([none, further.cumsum(axis=0)])
