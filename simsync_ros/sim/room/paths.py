"""Camera paths, as lists of `world_from_camera`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL

_EYE_HEIGHT = 1.4
_PITCH_DEG = -14.0


def look(position: ArrayLike, yaw_deg: float, pitch_deg: float = 0, roll_deg: float = 0) -> Sim3:
    """A camera that looks along +x at yaw 0 and along +y at 90, and upwards at positive pitch."""
    body = Rotation.from_euler("ZYX", [yaw_deg, -pitch_deg, roll_deg], degrees=True)
    return Sim3(1.0, body.as_matrix() @ BODY_FROM_OPTICAL.rotation, np.array(position, dtype=float))


def loop(
    frames: int = 240, *, laps: float = 1.1, radius: float = 1.3, heading_deg: float = 150
) -> list[Sim3]:
    """A swaying walk round the z axis, on which no two laps are the same.

    The camera looks outwards at a heading of 0, ahead at 90, and across the middle at 180.
    """
    poses = []
    for angle in np.linspace(0, 2 * np.pi * laps, frames):
        sway = np.sin(angle * np.array([1.93, 2.87, 2.11, 3.07, 4.13]))
        reach = radius * (1 + 0.08 * sway[0])
        position = reach * np.cos(angle), reach * np.sin(angle), _EYE_HEIGHT + 0.1 * sway[1]
        yaw_deg = np.degrees(angle) + heading_deg + 4 * sway[2]
        poses.append(look(position, yaw_deg, _PITCH_DEG + 3 * sway[3], 2 * sway[4]))
    return poses


def spin(frames: int = 240, *, laps: float = 1.1, radius: float = 0.02) -> list[Sim3]:
    """Almost pure rotation: a pan on a tripod whose axis is `radius` behind the camera."""
    poses = []
    for angle in np.linspace(0, 2 * np.pi * laps, frames):
        position = radius * np.cos(angle), radius * np.sin(angle), _EYE_HEIGHT
        poses.append(look(position, np.degrees(angle), _PITCH_DEG + 3 * np.sin(2.87 * angle)))
    return poses


def still(frames: int = 30) -> list[Sim3]:
    """Standing at the start of the default `loop`."""
    return loop(1) * frames
