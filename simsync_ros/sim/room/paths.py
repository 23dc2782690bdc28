"""Camera paths, as lists of `world_from_camera`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL

_EYE_HEIGHT, _ROOF_HEIGHT = 1.4, 1.65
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


def look_around(frames: int = 240, *, seed: int = 0, reach: float = 0.06) -> list[Sim3]:
    """A hand that rolls, tilts and pans a camera at 30 Hz, about a wrist `reach` behind it."""
    rng, seconds = np.random.default_rng(seed), np.arange(frames)[:, None] / 30

    def waves(hertz: float) -> Array:
        rates, phases = rng.uniform(0.7, 1.3, 3), rng.random(3)
        return np.sin(2 * np.pi * (hertz * rates * seconds + phases))

    angles = (35, 18, 25) * waves(0.25) + 1.5 * waves(1.5) + 0.15 * waves(6)
    angles += rng.uniform(0, 360), _PITCH_DEG, 0
    wrists = (0, 0, _EYE_HEIGHT) + reach / 3 * waves(0.3)
    turned = (look(wrist, *turn) for wrist, turn in zip(wrists, angles, strict=True))
    return [pose @ Sim3(translation=np.array([0, 0, reach])) for pose in turned]


def bend(frames: int = 52, *, radius: float = 40.0, step: float = 1.0) -> list[Sim3]:
    """A car that drives anticlockwise round the z axis, `step` metres a frame, and rocks."""
    poses = []
    for metres in step * np.arange(frames):
        angle, sway = metres / radius, np.sin(metres * np.array([0.11, 0.83, 0.47]))
        reach = radius + 0.3 * sway[0]
        position = reach * np.cos(angle), reach * np.sin(angle), _ROOF_HEIGHT
        poses.append(look(position, np.degrees(angle) + 90, 0.2 * sway[1], 0.3 * sway[2]))
    return poses


def still(frames: int = 30) -> list[Sim3]:
    """Standing at the start of the default `loop`."""
    return loop(1) * frames
