"""Rigid transforms as calibration files and messages state them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import nearest_rotation

LARGEST = 1e12  # of any number in a calibration; products of such cannot overflow

# Wide enough for matrices printed with three decimals.
_ROTATION_TOLERANCE = 0.01
_FARTHEST_MOUNT = 20.0  # m


def rigid_transform(values: Sequence[float], name: str) -> Sim3:
    """The transform of a 3x4 or 4x4 matrix, given row by row. `name` is for messages."""
    matrix = np.reshape(values, (-1, 4))
    if not (np.abs(matrix) < LARGEST).all():
        raise InputError(f"{name} holds NaN, infinity or an absurd value")
    if matrix[3:, :3].any():
        raise InputError(f"{name} must be given row by row, ending in 0, 0, 0, 1")
    rotation = nearest_rotation(matrix[:3, :3])
    if np.abs(rotation - matrix[:3, :3]).max() > _ROTATION_TOLERANCE:
        raise InputError(f"{name} is not a rotation and a translation")
    return Sim3(1.0, rotation, matrix[:3, 3].astype(float))


def transform_of(rotation: Sequence[float], translation: Sequence[float], name: str) -> Sim3:
    """The same from a 3x3 matrix, given row by row, and a vector."""
    return rigid_transform(np.c_[np.reshape(rotation, (3, 3)), translation].ravel().tolist(), name)


def pose_of(position: Any, orientation: Any) -> Sim3 | None:
    """The pose in a message's fields; None if they hold NaN or an all-zero quaternion."""
    turn = [orientation.x, orientation.y, orientation.z, orientation.w]
    shift = [position.x, position.y, position.z]
    if not all(abs(value) < LARGEST for value in turn + shift) or math.hypot(*turn) < 1e-6:
        return None
    return Sim3.from_quaternion(np.array(turn), np.array(shift))


def parse_pose(text: str, name: str) -> Sim3 | None:
    """The pose in `x y z qx qy qz qw`; None for an empty text. `name` is for messages."""
    if not (fields := text.replace(",", " ").strip("[] ").split()):
        return None
    try:
        values = np.array([float(field) for field in fields])
    except ValueError:
        values = np.empty(0)
    if len(values) != 7 or not (np.abs(values) < LARGEST).all():
        raise InputError(f"{name} takes seven numbers, x y z qx qy qz qw; got {text!r}")
    if abs((norm := np.linalg.norm(values[3:])) - 1) > _ROTATION_TOLERANCE:
        raise InputError(f"{name}'s quaternion has length {norm:.3g}, not 1")
    return Sim3.from_quaternion(values[3:], values[:3])


def parse_mount(text: str) -> Sim3 | None:
    """The same for the camera on the base."""
    mount = parse_pose(text, "the mount")
    if mount and (distance := np.linalg.norm(mount.translation)) > _FARTHEST_MOUNT:
        raise InputError(f"the mount puts the camera {distance:.3g} m from the base; give metres")
    return mount
