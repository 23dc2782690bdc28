"""Rotations as the relaxations see them: nine numbers, row by row, bound by quadratic equations."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import hat

AXES = hat(np.eye(3))
# The generators of M -> R M and of M -> M R', acting on the entries of M.
TURN_LEFT = np.array([np.kron(axis, np.eye(3)) for axis in AXES])
TURN_RIGHT = np.array([np.kron(np.eye(3), axis) for axis in AXES])


def cofactors(matrix: Array) -> Array:
    """The cofactor matrix: each row is the cross product of the two other rows."""
    return np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]])


def rotation_equations(matrix: Array, scale: float) -> Array:
    """Values (27,) that vanish if the matrix is `scale` times a rotation.

    Most are redundant for a rotation, yet not for its relaxation, which they make tight.
    """
    square = scale**2 * np.eye(3)
    return np.ravel(
        [matrix @ matrix.T - square, matrix.T @ matrix - square, cofactors(matrix) - scale * matrix]
    )
