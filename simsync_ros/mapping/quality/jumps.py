"""The trajectory, held against the fact that a camera moves continuously."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import percentile_filter

from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.vertex import Vertex

_LEAST_JUMP = 0.15  # radians plus median depths
_FASTER = 4.0  # than most of the steps around it
_AROUND, _MOST = 21, 80  # steps, and the percentile of them
_GAP_INTERVALS = 4.5  # across a longer gap the camera may have been carried anywhere
_JUMP = (
    "the pose jumps from one frame to the next",
    "look for a cut in the recording, a look-alike place or something that covers the view",
)


def jumps(vertices: Sequence[Vertex], session: int, placed: Trajectory) -> list[Doubt]:
    """The steps between a session's frames that are far faster than their neighbours."""
    stamps_ns, rotations, positions = placed.stamps_ns, placed.rotations, placed.positions
    if len(stamps_ns) < 3:
        return []
    own = [vertex for vertex in vertices if vertex.session == session] or vertices
    keyframes = sorted(own, key=lambda vertex: vertex.keyframe.stamp_ns)
    starts = [vertex.keyframe.stamp_ns for vertex in keyframes]
    latest = np.maximum(np.searchsorted(starts, stamps_ns, "right") - 1, 0)
    depths = np.array([vertex.median_depth for vertex in keyframes])[latest]
    sizes = rotation_angle(rotations[:-1].transpose(0, 2, 1) @ rotations[1:])
    sizes += np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.maximum(
        depths[:-1], depths[1:]
    )
    intervals = np.diff(stamps_ns)
    # Stamps that come in bursts must not make a step look fast.
    usual = np.median(intervals)
    rates = sizes / np.maximum(intervals, usual)
    sudden = (sizes > _LEAST_JUMP) & (rates > _FASTER * percentile_filter(rates, _MOST, _AROUND))
    sudden &= intervals < _GAP_INTERVALS * usual
    return [Doubt(int(stamps_ns[k]), int(stamps_ns[k + 1]), *_JUMP) for k in np.flatnonzero(sudden)]
