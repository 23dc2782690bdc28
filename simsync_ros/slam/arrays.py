"""A caller's arrays as the package's own: checked, converted and copied."""

import math
from numbers import Real

import cv2
import numpy as np
from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import nearest_rotation

_LATEST_S = 9e9  # nanoseconds would overflow, and a larger stamp is not in seconds anyway
_FARTHEST_MEDIAN_M = 200.0
_RIGID_TOLERANCE = 1e-3


def nanoseconds(stamp: float) -> int:
    """A stamp in seconds."""
    if not isinstance(stamp, Real) or not math.isfinite(stamp):
        raise InputError(f"a stamp must be a finite number of seconds, got {stamp!r}")
    if abs(stamp) > _LATEST_S:
        raise InputError(f"the stamp {stamp:.0f} is too large for seconds; divide it by its unit")
    whole = math.floor(stamp)
    return whole * 10**9 + round((float(stamp) - whole) * 1e9)


def colour(image: ArrayLike, name: str) -> Array:
    """(H, W, 3) of uint8 or uint16, from grey, RGB or RGBA."""
    array = _array(image, name)
    if array.dtype.kind != "u" or array.dtype.itemsize > 2:
        raise InputError(
            f"{name} is of {array.dtype}; give it as the camera did, as uint8 or uint16"
        )
    channels = array.shape[2] if array.ndim == 3 else 1
    if array.ndim not in (2, 3) or channels not in (1, 3, 4) or not array.size:
        raise InputError(f"{name} has the shape {array.shape}; it must be (H, W) or (H, W, 3)")
    array = array.astype(array.dtype.newbyteorder("="), order="C")
    return cv2.cvtColor(array, cv2.COLOR_GRAY2RGB) if channels == 1 else array[..., :3].copy()


def metres(depth: ArrayLike, units_per_metre: float | None) -> Array:
    """(H, W) float32, in which 0 is unknown."""
    array = _plane(depth, "depth")
    if array.dtype.kind not in "uif":
        raise InputError(f"depth is of {array.dtype}; give it as floats in metres")
    if array.dtype.kind != "f" and units_per_metre is None:
        raise InputError(
            f"depth is of {array.dtype} and has no unit; give it as floats in metres, or give Slam "
            "a depth_scale: 1000 for millimetres, 5000 for TUM's files"
        )
    values = array.astype(np.float32) / np.float32(units_per_metre or 1.0)
    values[~(np.isfinite(values) & (values > 0))] = 0
    known = values[::8, ::8][values[::8, ::8] > 0]
    if len(known) and (median := float(np.median(known))) > _FARTHEST_MEDIAN_M:
        raise InputError(
            f"depth has a median of {median:.0f} m, which no sensor measures; give it in metres, "
            "or give Slam a depth_scale, such as 1000 for millimetres"
        )
    return values


def allowed(mask: ArrayLike) -> Array:
    """(H, W) bool, which is False where the mask is zero."""
    array = _plane(mask, "mask")
    if array.dtype.kind not in "bui":
        raise InputError(f"mask is of {array.dtype}; give booleans or integers, with 0 for ignored")
    return array != 0


def vector(values: ArrayLike, name: str, size: int = 3) -> list[float]:
    """So many finite numbers."""
    array = _array(values, name)
    if array.shape != (size,) or array.dtype.kind not in "uif" or not np.isfinite(array).all():
        raise InputError(f"{name} must be {size} finite numbers, got {values!r}")
    return array.astype(float).tolist()


def rigid(matrix: ArrayLike, name: str) -> Sim3:
    """A pose from its matrix (4, 4)."""
    array = _array(matrix, name)
    if array.shape != (4, 4) or array.dtype.kind not in "uif" or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a 4x4 matrix of finite numbers, got the shape {array.shape}"
        )
    pose = Sim3(1.0, nearest_rotation(array[:3, :3].astype(float)), array[:3, 3].astype(float))
    if np.abs(matrices(pose.rotation, pose.translation) - array).max() > _RIGID_TOLERANCE:
        raise InputError(f"{name} is not a rigid transform: [R | t] over a last row of 0 0 0 1")
    return pose


def matrices(rotations: Array, positions: Array) -> Array:
    """Poses (..., 4, 4)."""
    poses = np.zeros((*positions.shape[:-1], 4, 4))
    poses[..., :3, :3], poses[..., :3, 3], poses[..., 3, 3] = rotations, positions, 1
    return poses


def _plane(values: ArrayLike, name: str) -> Array:
    array = _array(values, name)
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} has the shape {array.shape}; it must be (H, W)")
    return array


def _array(values: ArrayLike, name: str) -> Array:
    if values is None:
        raise InputError(f"{name} is None; if it was read from a file, that could not be read")
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from error
