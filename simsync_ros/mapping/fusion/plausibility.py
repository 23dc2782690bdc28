"""What no robot does: the last check on a unit of length, or on an up, that one sensor gives."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.fusion.stretches import spaced
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.vertex import Vertex

_NEAR = 0.9  # quantile of a keyframe's inverse depths
_SAMPLED_KEYFRAMES = 50
_SMALLEST_SCENE_M, _SMALLEST_DRIVEN_SCENE_M, _FARTHEST_NEAR_M = 0.1, 0.25, 25.0
_FASTEST, _HARDEST = 70.0, 15.0  # m/s and m/s^2, kept up for a quarter of the way
_STEP_NS, _FEWEST_STEPS = 390 * 10**6, 4
_STEEPEST = np.radians(35)


def odd_scene(vertices: Sequence[Vertex], scale: float, driven: bool = False) -> str:
    """What is absurd about the scene at `scale` metres in the map's unit, if anything."""
    some = vertices[:: 1 + len(vertices) // _SAMPLED_KEYFRAMES]
    usual = scale * np.median([vertex.median_depth for vertex in some])
    near = scale / np.median([np.quantile(vertex.inverse_depths, _NEAR) for vertex in some])
    if usual < (_SMALLEST_DRIVEN_SCENE_M if driven else _SMALLEST_SCENE_M):
        return f"the scene is only {usual:.2g} m away"
    return f"hardly anything is nearer than {near:.0f} m" if near > _FARTHEST_NEAR_M else ""


def odd_motion(vertices: Sequence[Vertex], frames: FrameLog, scale: float) -> str:
    """The same for the motion. A wrong unit is wrong throughout, so the start is enough."""
    path = frames.trajectories(vertices[:_SAMPLED_KEYFRAMES])[vertices[0].session]
    stamps = spaced(path.stamps_ns, _STEP_NS)
    if len(seconds := np.diff(stamps) / 1e9) < _FEWEST_STEPS:
        return ""
    steps = scale * np.diff(path.positions[path.stamps_ns.searchsorted(stamps)], axis=0)
    velocities, lengths = steps / seconds[:, None], np.linalg.norm(steps, axis=1)
    changes = np.linalg.norm(np.diff(velocities, axis=0), axis=1)
    speed = _kept_up(lengths / seconds, lengths)
    acceleration = _kept_up(2 * changes / (seconds[1:] + seconds[:-1]), lengths[1:] + lengths[:-1])
    if speed > _FASTEST:
        return f"the camera moves at {speed:.0f} m/s"
    if acceleration > _HARDEST:
        return f"the camera keeps accelerating by {acceleration:.0f} m/s^2"
    return ""


def _kept_up(values: Array, lengths: Array) -> float:
    """The value that is passed for a quarter of the way, and by more than one leap of the map."""
    order = np.argsort(-values)
    row = np.searchsorted(lengths[order].cumsum(), lengths.sum() / 4)
    return float(values[order[max(int(row), 2)]])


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
