"""What no robot does: the last check on a unit of length, or on an up, that one sensor gives."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.vertex import Vertex

_NEAR = 0.9  # quantile of a keyframe's inverse depths
_SAMPLED_KEYFRAMES = 50
_SMALLEST_SCENE_M, _SMALLEST_DRIVEN_SCENE_M, _FARTHEST_NEAR_M = 0.1, 0.25, 25.0
_FASTEST, _HARDEST = 70.0, 15.0  # m/s and m/s^2, kept up for a quarter of the keyframes
_FEWEST_STEPS = 4
_STEEPEST = np.radians(35)


def odd_scene(vertices: Sequence[Vertex], scale: float, driven: bool = False) -> str:
    """What is absurd about the scene at `scale` metres in the map's unit, if anything."""
    some = vertices[:: 1 + len(vertices) // _SAMPLED_KEYFRAMES]
    usual = scale * np.median([vertex.median_depth for vertex in some])
    near = scale / np.median([np.quantile(vertex.inverse_depths, _NEAR) for vertex in some])
    if usual < (_SMALLEST_DRIVEN_SCENE_M if driven else _SMALLEST_SCENE_M):
        return f"the scene is only {usual:.2g} m away"
    return f"hardly anything is nearer than {near:.0f} m" if near > _FARTHEST_NEAR_M else ""


def odd_motion(vertices: Sequence[Vertex], scale: float) -> str:
    """The same for the motion between successive keyframes."""
    ordered = sorted(vertices, key=lambda vertex: vertex.id)
    seconds = np.diff([vertex.keyframe.stamp_ns for vertex in ordered]) / 1e9
    known = (np.diff([vertex.session for vertex in ordered]) == 0) & (seconds > 0)
    if (both := known[1:] & known[:-1]).sum() < _FEWEST_STEPS - 1:
        return ""
    steps = scale * np.diff([vertex.map_from_camera.translation for vertex in ordered], axis=0)
    velocities = steps / np.where(known, seconds, 1)[:, None]
    speed = np.quantile(np.linalg.norm(velocities[known], axis=1), 0.75)
    changes = np.linalg.norm(np.diff(velocities, axis=0), axis=1)[both]
    acceleration = np.quantile(2 * changes / (seconds[1:] + seconds[:-1])[both], 0.75)
    if speed > _FASTEST:
        return f"the camera moves at {speed:.0f} m/s"
    if acceleration > _HARDEST:
        return f"the camera keeps accelerating by {acceleration:.0f} m/s^2"
    return ""


def odd_tilt(ups: Array, expected: Sequence[tuple[str, Array]]) -> str:
    """What speaks against up (n, 3) in some cameras. `expected` has other sources' names and ups.

    With none, the camera may look up or down, but its image is taken to be upright.
    """
    if not expected:
        upright = np.hypot(np.minimum(ups[:, 1], 0), ups[:, 2])
        cosines = [("an upright image", upright)]
    else:
        cosines = [(name, (ups * theirs).sum(axis=1)) for name, theirs in expected]
    name, best = max(((name, np.nanmedian(own)) for name, own in cosines), key=lambda c: c[1])
    angle = np.arccos(np.clip(best, -1, 1))
    if angle <= _STEEPEST:
        return ""
    if not expected and np.median(ups[:, 1]) > np.cos(_STEEPEST):
        return "the IMU's accelerometer has the camera upside down"
    return f"the IMU's accelerometer has up {np.degrees(angle):.0f} degrees from that of {name}"
