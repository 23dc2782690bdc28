"""What a sensor of motion says of successive keyframes."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import hat


class MotionFactor(ABC):
    """Unlike a `Factor`, it has no host and no points, and depends on poses alone."""

    keyframes: list[int]
    cauchy_chi2: float  # where the robust loss bends

    @abstractmethod
    def rows(self, rotations: Array, positions: Array) -> tuple[Array, Array]:
        """Whitened residuals (r,) at the poses `map_from_camera`, and their Jacobian (r, m, 6).

        A keyframe's unknowns are those of the bundle: a translation and a rotation that are
        applied to `camera_from_map`, and so move the camera the other way in its own frame.
        """

    def linearize(self, rotations: Array, translations: Array) -> tuple[float, Array, Array]:
        """The robust cost, its Hessian and its gradient, at the poses `camera_from_map`."""
        back = rotations.transpose(0, 2, 1)
        residuals, jacobian = self.rows(back, -(back @ translations[..., None])[..., 0])
        jacobian = jacobian.reshape(len(residuals), -1)
        weight = 1 / (1 + residuals @ residuals / self.cauchy_chi2)
        cost = float(-self.cauchy_chi2 * np.log(weight))
        return cost, weight * jacobian.T @ jacobian, weight * residuals @ jacobian


def turn_residuals(measured: Array, rotations: Array) -> tuple[Array, Array]:
    """How far (n, 3) the turns between rotations (n + 1, 3, 3) miss those measured (n, 3, 3).

    Also returns the Jacobian (n, 3, n + 1, 6).
    """
    turns = rotations[:-1].transpose(0, 2, 1) @ rotations[1:]
    errors = Rotation.from_matrix(measured.transpose(0, 2, 1) @ turns).as_rotvec()
    cross = hat(errors)
    unwound = np.eye(3) + cross / 2 + cross @ cross / 12  # the inverse right Jacobian
    jacobian, k = np.zeros((len(turns), 3, len(rotations), 6)), np.arange(len(turns))
    jacobian[k, :, k, 3:], jacobian[k, :, k + 1, 3:] = unwound @ turns.transpose(0, 2, 1), -unwound
    return errors, jacobian
