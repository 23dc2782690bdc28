"""Rigid transforms as calibration files and messages state them."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import nearest_rotation

# Wide enough for matrices printed with three decimals.
_ROTATION_TOLERANCE = 0.01


def rigid_transform(values: Sequence[float], name: str) -> Sim3:
    """The transform of a 3x4 or 4x4 matrix, given row by row. `name` is for messages."""
    matrix = np.reshape(values, (-1, 4))
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity")
    if matrix[3:, :3].any():
        raise InputError(f"{name} must be given row by row, ending in 0, 0, 0, 1")
    rotation = nearest_rotation(matrix[:3, :3])
    if np.abs(rotation - matrix[:3, :3]).max() > _ROTATION_TOLERANCE:
        raise InputError(f"{name} is not a rotation and a translation")
    return Sim3(1.0, rotation, matrix[:3, 3].astype(float))
