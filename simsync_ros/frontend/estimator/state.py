"""The state of an error-state Kalman filter, and the algebra that changes it.

The body is the IMU if there is one, and else the camera. The error of a pose is a shift and a turn
along the axes of the filter's frame: p + dp and Exp(dtheta) R. A covariance of a pose is (6, 6),
in that order.
"""

from dataclasses import dataclass, field

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3

BODY, POSITION, ATTITUDE, TILT = slice(0, 6), slice(0, 3), slice(3, 6), slice(3, 5)
TWIST, VELOCITY, RATE = slice(6, 12), slice(6, 9), slice(9, 12)
GYROSCOPE_BIAS, ACCELEROMETER_BIAS = slice(12, 15), slice(15, 18)
DELAY, SCALE = 18, 19
IMAGES, WHEELS = 0, 1  # the odometers, each of which has an anchor
ANCHORS = slice(20, 26), slice(26, 32)
DRIFT = slice(32, 38)  # the error that all poses share; see `State.hold`
SIZE = 38

_IDENTITY = np.eye(SIZE)


@dataclass(eq=False)
class State:
    """The mean and its covariance. Arrays are replaced, but for the covariance."""

    body_from_camera: Sim3
    level: bool  # whether the body is an IMU, so that the frame's z is up
    body: Sim3
    velocity: Array = field(default_factory=lambda: np.zeros(3))  # both along the frame's axes
    rate: Array = field(default_factory=lambda: np.zeros(3))
    gyroscope_bias: Array = field(default_factory=lambda: np.zeros(3))
    accelerometer_bias: Array = field(default_factory=lambda: np.zeros(3))
    delay: float = 0.0  # seconds by which an image is taken after its stamp, on the IMU's clock
    scale: float = 1.0  # the filter's unit of length in one of the map's
    anchors: list[Sim3] = field(default_factory=lambda: [Sim3(), Sim3()])
    pivot: Array = field(default_factory=lambda: np.zeros(3))  # about which the drift turns
    covariance: Array = field(default_factory=lambda: np.zeros((SIZE, SIZE)))

    def camera(self) -> tuple[Sim3, Array]:
        """The camera's pose when its image was taken, and the Jacobian (6, SIZE) of that."""
        if not self.level:
            return self.body, rows_of(BODY)
        pose, jacobian = self.body @ self.body_from_camera, np.zeros((6, SIZE))
        jacobian[:, BODY] = lever(pose.translation - self.body.translation)
        jacobian[:, DELAY] = twist = np.concatenate([self.velocity, self.rate])
        return _moved(pose, self.delay * twist), jacobian

    def body_covariance(self) -> Array:
        """Of the body's pose, with all the drift since the filter began."""
        jacobian = rows_of(BODY)
        jacobian[:, DRIFT] = lever(self.body.translation - self.pivot)
        return jacobian @ self.covariance @ jacobian.T

    def deviation(self, block: slice) -> float:
        """The root of the sum of some variances."""
        return float(np.sqrt(abs(self.covariance.diagonal()[block].sum())))

    def transform(self, block: slice, jacobian: Array) -> None:
        """Let some entries of the error become a function (k, SIZE) of the whole."""
        self.covariance[block] = jacobian @ self.covariance
        self.covariance[:, block] = self.covariance @ jacobian.T

    def forget(self, block: slice, deviation: float) -> None:
        """Make some entries independent of all that is known."""
        self.covariance[block] = self.covariance[:, block] = 0
        self.covariance[block, block] = deviation**2 * _IDENTITY[block, block]

    def update(self, residual: Array, jacobian: Array, noise: Array) -> None:
        """Take a measurement. Joseph's form holds for a gain that leaves the drift alone."""
        P, H = self.covariance, jacobian
        K = np.linalg.solve(H @ P @ H.T + noise, H @ P).T
        K[DRIFT] = 0
        A = _IDENTITY - K @ H
        P = A @ P @ A.T + K @ noise @ K.T
        self.covariance = (P + P.T) / 2
        self._correct(K @ residual)

    def hold(self, block: slice, position: Array) -> None:
        """Make one pose the reference of the others, so that no later update moves it.

        No sensor sees the position or the heading, nor without gravity the tilt. That part of the
        pose's error goes over to the drift, which is carried along but never estimated. Odometry
        then stays continuous when, say, the scale turns out to have been wrong.
        """
        unseen = np.array([1, 1, 1, not self.level, not self.level, 1], float)
        shared = np.zeros((SIZE, 6))  # how a rigid motion about `position` changes each entry
        for rows, pose in zip((BODY, *ANCHORS), (self.body, *self.anchors), strict=True):
            shared[rows] = lever(pose.translation - position)
        shared[VELOCITY, 3:], shared[RATE, 3:] = -cross(self.velocity), -cross(self.rate)
        shared[DRIFT] = -np.eye(6)
        A = _IDENTITY.copy()
        A[DRIFT, DRIFT] = lever(position - self.pivot)
        A[:, block] -= shared * unseen
        self.covariance, self.pivot = A @ self.covariance @ A.T, position

    def _correct(self, error: Array) -> None:
        self.body = _moved(self.body, error[BODY])
        self.anchors = [_moved(a, error[at]) for a, at in zip(self.anchors, ANCHORS, strict=True)]
        self.velocity, self.rate = self.velocity + error[VELOCITY], self.rate + error[RATE]
        self.gyroscope_bias = self.gyroscope_bias + error[GYROSCOPE_BIAS]
        self.accelerometer_bias = self.accelerometer_bias + error[ACCELEROMETER_BIAS]
        self.delay, self.scale = self.delay + error[DELAY], self.scale + error[SCALE]


def rows_of(block: slice) -> Array:
    """The Jacobian (k, SIZE) of some entries themselves."""
    return _IDENTITY[block].copy()


def lever(offset: Array) -> Array:
    """How (6, 6) the error of a pose shows at a point that is fixed to it."""
    matrix = _IDENTITY[:6, :6].copy()
    matrix[:3, 3:] = -cross(offset)
    return matrix


def turned(rotation: Array, covariance: Array) -> Array:
    """A pose's or a twist's covariance along other axes."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    return both @ covariance @ both.T


def cross(vector: Array) -> Array:
    """`geometry.rotations.hat` of one vector, several times as fast. So are the next two."""
    x, y, z = vector.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def exp(turn: Array) -> Array:
    """The rotation of a rotation vector."""
    return cv2.Rodrigues(turn)[0]


def log(rotation: Array) -> Array:
    """The rotation vector of a rotation. OpenCV rounds the smallest to zero."""
    turn = cv2.Rodrigues(rotation)[0].ravel()
    return turn if turn.any() else (rotation - rotation.T)[(2, 0, 1), (1, 2, 0)] / 2


def _moved(pose: Sim3, error: Array) -> Sim3:
    return Sim3(1.0, exp(error[3:]) @ pose.rotation, pose.translation + error[:3])
