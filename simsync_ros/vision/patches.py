"""Finding small patches of one image in another, to a fraction of a pixel.

This is Lucas-Kanade alignment with three things that OpenCV's lacks: an affine warp for each
patch, indifference to gain and offset, and a covariance for each result. The covariance lets a
plain edge constrain the one direction that it can.
"""

import cv2
import numpy as np
from numba import njit

from simsync_ros.arrays import Array

LEVELS = 5
_RADIUS = 5
_SIDE = 2 * _RADIUS + 1
_PAD = _RADIUS + 2
_ITERATIONS = 10
_LEAST_CORRELATION = 0.7
_FLOOR_PX = 0.4  # what no match beats: calibration, rolling shutter and the warp's own error
_NOISE_INFLATION = 10.0  # the residuals of neighbouring pixels are far from independent
_EDGE_LEAK = 0.03  # share of an edge's gradient that noise turns along the edge

Pyramid = tuple[Array, ...]


def build_pyramid(gray: Array) -> Pyramid:
    """Padded uint8 images, each half the size of the one before."""
    levels = [gray]
    for _ in range(LEVELS - 1):
        levels.append(cv2.pyrDown(levels[-1]))
    levels[0] = cv2.GaussianBlur(gray, (3, 3), 0.7)
    return tuple(
        cv2.copyMakeBorder(level, _PAD, _PAD, _PAD, _PAD, cv2.BORDER_REPLICATE) for level in levels
    )


@njit(cache=True, nogil=True, fastmath=True)
def _read_warped(image: Array, x: float, y: float, warp: Array, zoom: float, out: Array) -> None:
    right, bottom = image.shape[1] - 1.001, image.shape[0] - 1.001
    for row in range(_SIDE + 2):
        v = zoom * (row - _RADIUS - 1)
        for column in range(_SIDE + 2):
            u = zoom * (column - _RADIUS - 1)
            sx = min(max(x + _PAD + warp[0, 0] * u + warp[0, 1] * v, 0.0), right)
            sy = min(max(y + _PAD + warp[1, 0] * u + warp[1, 1] * v, 0.0), bottom)
            ix, iy = np.uint32(sx), np.uint32(sy)
            fx, fy = sx - ix, sy - iy
            upper = image[iy, ix] * (1 - fx) + image[iy, ix + 1] * fx
            lower = image[iy + 1, ix] * (1 - fx) + image[iy + 1, ix + 1] * fx
            out[row, column] = upper * (1 - fy) + lower * fy


@njit(cache=True, nogil=True, fastmath=True)
def _make_template(patch: Array, out: Array) -> tuple[float, float, float, float]:
    """Fill `out` with the centred patch and its gradients, free of gain and offset.

    Returns the patch's energy and the xx, xy, yy sums of the gradients.
    """
    for row in range(_SIDE):
        for column in range(_SIDE):
            k = row * _SIDE + column
            out[0, k] = patch[row + 1, column + 1]
            out[1, k] = 0.5 * (patch[row + 1, column + 2] - patch[row + 1, column])
            out[2, k] = 0.5 * (patch[row + 2, column + 1] - patch[row, column + 1])
    for layer in range(3):
        mean = out[layer].sum() / np.float32(_SIDE**2)
        for k in range(_SIDE**2):
            out[layer, k] -= mean
    energy, along_x, along_y = np.float32(1e-3), np.float32(0), np.float32(0)
    for k in range(_SIDE**2):
        energy += out[0, k] * out[0, k]
        along_x += out[0, k] * out[1, k]
        along_y += out[0, k] * out[2, k]
    xx, xy, yy = np.float32(0), np.float32(0), np.float32(0)
    for k in range(_SIDE**2):
        out[1, k] -= along_x / energy * out[0, k]
        out[2, k] -= along_y / energy * out[0, k]
        xx += out[1, k] * out[1, k]
        xy += out[1, k] * out[2, k]
        yy += out[2, k] * out[2, k]
    return float(energy), float(xx), float(xy), float(yy)


@njit(cache=True, nogil=True, fastmath=True)
def _compare(
    image: Array, x: float, y: float, template: Array, seen: Array
) -> tuple[float, float, float, float]:
    """Products of the patch at (x, y) with the template's three layers, and its own energy."""
    left, top = int(x) + _PAD - _RADIUS, int(y) + _PAD - _RADIUS
    fx, fy = np.float32(x - int(x)), np.float32(y - int(y))
    w11 = fx * fy
    w01, w10 = fx - w11, fy - w11
    w00 = np.float32(1) - fx - w10
    for row in range(_SIDE):
        upper, lower = image[top + row, left:], image[top + row + 1, left:]
        for column in range(_SIDE):
            seen[row * _SIDE + column] = (
                w00 * np.float32(upper[column])
                + w01 * np.float32(upper[column + 1])
                + w10 * np.float32(lower[column])
                + w11 * np.float32(lower[column + 1])
            )
    mean = seen.sum() / np.float32(_SIDE**2)
    likeness, pull_x, pull_y, energy = np.float32(0), np.float32(0), np.float32(0), np.float32(1e-3)
    for k in range(_SIDE**2):
        value = seen[k] - mean
        likeness += template[0, k] * value
        pull_x += template[1, k] * value
        pull_y += template[2, k] * value
        energy += value * value
    return float(likeness), float(pull_x), float(pull_y), float(energy)


@njit(cache=True, nogil=True)
def _whitening(
    xx: float, xy: float, yy: float, noise: float, step: float
) -> tuple[float, float, float]:
    """The symmetric root of the information, from the gradient sums and the residual variance."""
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy) + 1e-9
    strong = mean + spread
    weak = max(mean - spread - _EDGE_LEAK * strong, 1e-6 * strong)
    across = 1 / (step * np.sqrt(_FLOOR_PX**2 + noise / strong))
    along = 1 / (step * np.sqrt(_FLOOR_PX**2 + noise / weak))
    middle, tilt = (across + along) / 2, (across - along) / (2 * spread)
    return middle + tilt * (xx - yy) / 2, tilt * xy, middle - tilt * (xx - yy) / 2


@njit(cache=True, nogil=True)
def align_patches(
    host: Pyramid,
    target: Pyramid,
    points: Array,
    guesses: Array,
    warps: Array,
    coarsest: int,
    finest: int,
) -> tuple[Array, Array, Array]:
    """Look for the host's patches at `points` (n, 2) near `guesses` (n, 2) in the target.

    `warps` (n, 2, 2) take offsets in the target to offsets in the host. Returns which patches were
    found (n,), where (n, 2), and their whitening (n, 3) as in TrackedFrame.
    """
    found = np.zeros(len(points), np.bool_)
    pixels, whitening = guesses.copy(), np.zeros((len(points), 3))
    patch = np.empty((_SIDE + 2, _SIDE + 2), np.float32)
    template, seen = np.empty((3, _SIDE**2), np.float32), np.empty(_SIDE**2, np.float32)
    for n in range(len(points)):
        area = abs(warps[n, 0, 0] * warps[n, 1, 1] - warps[n, 0, 1] * warps[n, 1, 0])
        for level in range(coarsest, finest - 1, -1):
            step, image = float(1 << level), target[level]
            right, bottom = image.shape[1] - 2 * _PAD - 1, image.shape[0] - 2 * _PAD - 1
            host_level = min(level + int(area > 2.5), LEVELS - 1)
            host_step = float(1 << host_level)
            x, y = points[n, 0] / host_step, points[n, 1] / host_step
            _read_warped(host[host_level], x, y, warps[n], step / host_step, patch)
            energy, xx, xy, yy = _make_template(patch, template)
            # Damping keeps a patch from sliding along an edge.
            damping = 0.02 * (xx + yy) + 1e-3
            determinant = (xx + damping) * (yy + damping) - xy * xy
            x, y, correlation = pixels[n, 0] / step, pixels[n, 1] / step, 0.0
            tolerance = 0.03 if level == finest else 0.2
            for _ in range(_ITERATIONS):
                if not (0 <= x <= right and 0 <= y <= bottom):
                    correlation = 0.0
                    break
                likeness, pull_x, pull_y, seen_energy = _compare(image, x, y, template, seen)
                correlation = likeness / np.sqrt(energy * seen_energy)
                gain = np.sqrt(energy / seen_energy) / determinant
                dx = gain * (xy * pull_y - (yy + damping) * pull_x)
                dy = gain * (xy * pull_x - (xx + damping) * pull_y)
                x, y = x + dx, y + dy
                if dx * dx + dy * dy < tolerance**2:
                    break
            if correlation < _LEAST_CORRELATION or xx + yy <= 0:
                continue
            pixels[n, 0], pixels[n, 1] = x * step, y * step
            margin = _RADIUS - 1 if level == 0 else 1
            if level == finest and min(x, y, right - x, bottom - y) >= margin:
                noise = _NOISE_INFLATION * 2 * max(1 - correlation, 0.0) * energy / _SIDE**2
                found[n] = True
                whitening[n] = _whitening(xx, xy, yy, noise, step)
    return found, pixels, whitening
