"""The renderer's inner loops: which face each pixel sees, and that face's filtered texture.

Rays are points (x, y) on the plane z = 1. A face is a homography that maps (x, y, 1) to
(u, v, 1) / depth, where u and v run from 0 to 1 over the face.
"""

import math

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit

NO_FACE = -1
# A texel's channels sit this many bits apart in one integer, so one product weights all three.
CHANNEL_BITS = 21

_CHANNEL_MASK = (1 << CHANNEL_BITS) - 1
_UNIT_WEIGHT = 1 << (CHANNEL_BITS - 8)
_TILE = 16
_SEAM = 1e-9  # Faces overlap by this much, or rays would slip between them.
_MOST_PROBES = 4
_EDGE_SAMPLES = 3
# The pyramid's Gaussian and the interpolation both blur, so a level is taken at less than a pixel.
_FOOTPRINT = 0.7

# Counting references to the array arguments would cost more than these functions' own work.
_per_pixel = njit(_nrt=False, fastmath=True, error_model="numpy")  # type: ignore[call-overload]


@njit(cache=True, nogil=True, error_model="numpy")
def draw(
    rays: Array,
    corners: Array,
    homographies: Array,
    levels: Array,
    texels: Array,
    image: Array,
    depth: Array,
) -> None:
    """Draw faces over the background in `image` (H, W, 3), and fill `depth` (H, W).

    `rays` is (H + 2, W + 2, 2), with a border of one pixel. `corners` (F, 4, 3) are in the camera's
    frame. `levels` (F, L, 3) has the start in `texels`, the width and the height of each mip level.
    """
    height, width = depth.shape
    candidates = np.empty(len(corners), np.int64)
    seen = np.empty((_TILE + 2, _TILE + 2), np.int64)
    for top in range(0, height, _TILE):
        for left in range(0, width, _TILE):
            tile = rays[top : top + _TILE + 2, left : left + _TILE + 2]
            count = _cull(tile, corners, candidates)
            for i in range(tile.shape[0]):
                for j in range(tile.shape[1]):
                    x, y = tile[i, j, 0], tile[i, j, 1]
                    seen[i, j] = _nearest(homographies, candidates, count, x, y)
            for i in range(1, tile.shape[0] - 1):
                for j in range(1, tile.shape[1] - 1):
                    row, column, face = top + i - 1, left + j - 1, seen[i, j]
                    x, y = tile[i, j, 0], tile[i, j, 1]
                    across = (tile[i, j + 1, 0] - x, tile[i, j + 1, 1] - y)
                    down = (tile[i + 1, j, 0] - x, tile[i + 1, j, 1] - y)
                    if face != NO_FACE:
                        depth[row, column] = 1 / _row(homographies, face, 2, x, y)
                    inside = (
                        face == seen[i - 1, j] == seen[i + 1, j] == seen[i, j - 1] == seen[i, j + 1]
                    )
                    samples = 1 if inside else _EDGE_SAMPLES
                    share = 1 / samples**2
                    color, covered = 0, 0
                    for k in range(samples**2):
                        sample_x, sample_y = x, y
                        if not inside:
                            a = (k % samples + 0.5) / samples - 0.5
                            b = (k // samples + 0.5) / samples - 0.5
                            sample_x += a * across[0] + b * down[0]
                            sample_y += a * across[1] + b * down[1]
                            face = _nearest(homographies, candidates, count, sample_x, sample_y)
                        if face != NO_FACE:
                            covered += 1
                            color += _filtered(
                                homographies, levels, texels, face, sample_x, sample_y,
                                across, down, share * _UNIT_WEIGHT,
                            )  # fmt: skip
                    for channel in range(3):
                        value = (color >> channel * CHANNEL_BITS & _CHANNEL_MASK) / _UNIT_WEIGHT
                        background = (1 - covered * share) * image[row, column, channel]
                        image[row, column, channel] = min(int(value + background + 0.5), 255)


@_per_pixel
def _cull(tile: Array, corners: Array, candidates: Array) -> int:
    """List in `candidates` the faces that lie outside none of the tile's four bounding planes."""
    left = right = tile[0, 0, 0]
    top = bottom = tile[0, 0, 1]
    for i in range(tile.shape[0]):
        for j in range(tile.shape[1]):
            left, right = min(left, tile[i, j, 0]), max(right, tile[i, j, 0])
            top, bottom = min(top, tile[i, j, 1]), max(bottom, tile[i, j, 1])
    count = 0
    for face in range(len(corners)):
        within = 0
        for k in range(4):
            x, y, z = corners[face, k, 0], corners[face, k, 1], corners[face, k, 2]
            within |= (x >= left * z) + 2 * (x <= right * z)
            within |= 4 * (y >= top * z) + 8 * (y <= bottom * z)
        if within == 15:
            candidates[count] = face
            count += 1
    return count


@_per_pixel
def _row(homographies: Array, face: int, row: int, x: float, y: float) -> float:
    h = homographies
    return h[face, row, 0] * x + h[face, row, 1] * y + h[face, row, 2]


@_per_pixel
def _nearest(homographies: Array, candidates: Array, count: int, x: float, y: float) -> int:
    nearest, largest = NO_FACE, 0.0
    for k in range(count):
        face = candidates[k]
        inverse_depth = _row(homographies, face, 2, x, y)
        if inverse_depth > largest:
            middle, reach = inverse_depth / 2, inverse_depth * (0.5 + _SEAM)
            u, v = _row(homographies, face, 0, x, y), _row(homographies, face, 1, x, y)
            if abs(u - middle) <= reach and abs(v - middle) <= reach:
                nearest, largest = face, inverse_depth
    return nearest


@_per_pixel
def _filtered(
    homographies: Array,
    levels: Array,
    texels: Array,
    face: int,
    x: float,
    y: float,
    across: tuple[float, float],
    down: tuple[float, float],
    weight: float,
) -> int:
    """Weighted packed colour of a pixel's footprint: trilinear probes along its longer axis."""
    h = homographies
    z = 1 / _row(h, face, 2, x, y)
    u, v = _row(h, face, 0, x, y) * z, _row(h, face, 1, x, y) * z
    last_u, last_v = levels[face, 0, 1] - 1, levels[face, 0, 2] - 1
    u_x = (h[face, 0, 0] - u * h[face, 2, 0]) * z * last_u
    u_y = (h[face, 0, 1] - u * h[face, 2, 1]) * z * last_u
    v_x = (h[face, 1, 0] - v * h[face, 2, 0]) * z * last_v
    v_y = (h[face, 1, 1] - v * h[face, 2, 1]) * z * last_v
    long = (u_x * across[0] + u_y * across[1], v_x * across[0] + v_y * across[1])
    short = (u_x * down[0] + u_y * down[1], v_x * down[0] + v_y * down[1])
    if long[0] ** 2 + long[1] ** 2 < short[0] ** 2 + short[1] ** 2:
        long, short = short, long
    length = math.sqrt(long[0] ** 2 + long[1] ** 2)
    breadth = max(abs(long[0] * short[1] - long[1] * short[0]) / length, 1.0)
    probes = max(int(min(length / breadth + 0.5, _MOST_PROBES)), 1)
    size = min(max(_FOOTPRINT * length / probes, 1.0), 2.0 ** (levels.shape[1] - 1) - 1)
    level = 0
    while size >= 2:
        size, level = size / 2, level + 1
    color = 0
    for probe in range(probes):
        offset = (probe + 0.5) / probes - 0.5
        s, t = u * last_u + offset * long[0], v * last_v + offset * long[1]
        color += _bilinear(levels, texels, face, level, s, t, (2 - size) * weight / probes)
        if size > 1:
            color += _bilinear(levels, texels, face, level + 1, s, t, (size - 1) * weight / probes)
    return color


@_per_pixel
def _bilinear(
    levels: Array, texels: Array, face: int, level: int, s: float, t: float, weight: float
) -> int:
    start, width, height = levels[face, level, 0], levels[face, level, 1], levels[face, level, 2]
    shrink = 1 / (1 << level)
    s, t = min(max(s * shrink, 0.0), width - 1.0), min(max(t * shrink, 0.0), height - 1.0)
    column, row = int(s), int(t)
    s, t = s - column, t - row
    upper = start + row * width + column
    lower, step = upper + width * (row < height - 1), int(column < width - 1)
    return (
        texels[upper] * int(weight * (1 - s) * (1 - t))
        + texels[upper + step] * int(weight * s * (1 - t))
        + texels[lower] * int(weight * (1 - s) * t)
        + texels[lower + step] * int(weight * s * t)
    )
