"""A generated car, which stands in for the PASCAL+ and FG3DCar models of the GNC paper."""

import numpy as np

from simsync_ros.arrays import Array

LENGTH = 4.4

# From nose to tail, in metres: position, height of the top, and half the width of sill and top.
_SECTIONS = np.array(
    [
        [0.0, 0.60, 0.60, 0.45],
        [0.3, 0.75, 0.82, 0.65],
        [0.8, 0.85, 0.88, 0.70],
        [1.3, 0.92, 0.90, 0.72],
        [2.0, 1.42, 0.90, 0.58],
        [2.7, 1.46, 0.90, 0.60],
        [3.3, 1.40, 0.89, 0.56],
        [3.8, 1.02, 0.86, 0.66],
        [4.2, 0.98, 0.80, 0.62],
        [LENGTH, 0.80, 0.66, 0.52],
    ]
)
_GROUND_CLEARANCE = 0.2


def car_mesh() -> tuple[Array, Array]:
    """Vertices (n, 3) and triangles (m, 3) of a closed car body."""
    rings = [_ring(*section) for section in _SECTIONS]
    index = np.arange(len(rings) * len(rings[0])).reshape(len(rings), -1)
    following = np.roll(index, -1, axis=1)
    sides = [
        np.stack([index[:-1], following[:-1], index[1:]], axis=-1).reshape(-1, 3),
        np.stack([following[:-1], following[1:], index[1:]], axis=-1).reshape(-1, 3),
    ]
    ends = [
        np.array([(ring[0], ring[k], ring[k + 1]) for k in range(1, len(ring) - 1)])
        for ring in (index[0, ::-1], index[-1])
    ]
    vertices = np.concatenate(rings)
    return vertices - vertices.mean(axis=0), np.concatenate(sides + ends)


def _ring(position: float, top: float, sill_width: float, top_width: float) -> Array:
    waist = min(0.85, 0.8 * top)
    half = [
        (0.9 * sill_width, _GROUND_CLEARANCE),
        (sill_width, (_GROUND_CLEARANCE + waist) / 2),
        (0.97 * sill_width, waist),
        (top_width, top),
    ]
    outline = half + [(-across, height) for across, height in reversed(half)]
    return np.array([(position, across, height) for across, height in outline])
