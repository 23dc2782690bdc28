"""Moving keyframes to where the IMU has them, as a fresh start for refinement."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.alignment import Alignment
from simsync_ros.mapping.state.vertex import Vertex

_MOST_STRETCH = 20.0


def mend(run: Sequence[Vertex], found: Alignment) -> None:
    """Take the outvoted steps' errors out, and scale each keyframe's depths as its step grows."""
    if found.fault or not found.step_errors.any():
        return
    start_ns = found.span[0]
    stamps = np.array([vertex.keyframe.stamp_ns for vertex in run]) - start_ns
    drift = np.vstack([np.zeros(3), found.step_errors.cumsum(axis=0)])
    before = np.array([vertex.map_from_camera.translation for vertex in run])
    knots = found.stretch.stamps_ns - start_ns
    after = before - np.column_stack([np.interp(stamps, knots, axis) for axis in drift.T])
    old, new = (np.linalg.norm(np.diff(part, axis=0), axis=1) + 1e-12 for part in (before, after))
    growth = np.r_[np.clip(new / old, 1 / _MOST_STRETCH, _MOST_STRETCH), 1]
    for vertex, scale, position in zip(run, growth, after, strict=True):
        vertex.place(Sim3(float(scale), vertex.map_from_camera.rotation, position))
