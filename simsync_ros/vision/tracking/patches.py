"""Finding small patches of one image in another, to a fraction of a pixel.

This is Lucas-Kanade alignment with three things that OpenCV's lacks: an affine warp for each
patch, indifference to gain and offset, and a covariance for each result. The covariance lets a
plain contour constrain the one direction that it can.
"""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit

LEVELS = 5
_RADIUS = 5
_SIDE = 2 * _RADIUS + 1
_PAD = _RADIUS + 2
_ITERATIONS = 10
_LEAST_CORRELATION = 0.7
_FLOOR_PX = 0.4  # what no match beats: calibration, rolling shutter and the warp's own error
_NOISE_INFLATION = 10.0  # the residuals of neighbouring pixels are far from independent
_QUIETEST = 0.5  # variance in grey levels that even a perfect match is taken to have
_CONTOUR_LEAK = 0.03  # share of a contour's gradient that noise turns along it

# A patch is a flat run of rows with a rim, masked by _INSIDE, so that its loops vectorise.
_STRIDE = _SIDE + 2
_CELLS = _STRIDE**2
_SPAN = _SIDE * _STRIDE + 1  # one more fills the last vector
_ROWS, _COLUMNS = (np.array(divmod(np.arange(_CELLS), _STRIDE)) - _RADIUS - 1).astype(np.float32)
_INSIDE = ((_ROWS < _RADIUS) & (_COLUMNS < _RADIUS)).astype(np.float32)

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


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _read_warped(
    image: Array, x: float, y: float, warp: Array, zoom: float, taps: Array, out: Array
) -> None:
    """The patch with a rim of one pixel, bilinearly. Outside the image the border repeats.

    Fetching pixels cannot be vectorised, so it has a loop of its own that does nothing else.
    """
    right, bottom = np.float32(image.shape[1] - 1.001), np.float32(image.shape[0] - 1.001)
    xu, xv = np.float32(zoom * warp[0, 0]), np.float32(zoom * warp[0, 1])
    yu, yv = np.float32(zoom * warp[1, 0]), np.float32(zoom * warp[1, 1])
    x0, y0, zero = np.float32(x + _PAD), np.float32(y + _PAD), np.float32(0)
    width, one = np.int32(image.shape[1]), np.uint64(1)
    for k in range(_CELLS):
        sx = min(max(x0 + xu * _COLUMNS[k] + xv * _ROWS[k], zero), right)
        sy = min(max(y0 + yu * _COLUMNS[k] + yv * _ROWS[k], zero), bottom)
        ix, iy = np.int32(sx), np.int32(sy)
        out[_CELLS + k], out[2 * _CELLS + k] = sx - np.float32(ix), sy - np.float32(iy)
        taps[k] = iy * width + ix
    for k in range(_CELLS):
        top = np.uint64(taps[k])
        low = top + np.uint64(width)
        above = image.flat[top] | image.flat[top + one] << 8
        taps[k] = above | (image.flat[low] | image.flat[low + one] << 8) << 16
    for k in range(_CELLS):
        a, b = np.float32(taps[k] & 255), np.float32(taps[k] >> 8 & 255)
        c, d = np.float32(taps[k] >> 16 & 255), np.float32(taps[k] >> 24)
        fx, fy = out[_CELLS + k], out[2 * _CELLS + k]
        upper = a + fx * (b - a)
        out[k] = upper + fy * (c + fx * (d - c) - upper)


@njit(cache=True, nogil=True, fastmath=True)
def _make_template(
    image: Array,
    x: float,
    y: float,
    warp: Array,
    zoom: float,
    taps: Array,
    patch: Array,
    out: Array,
) -> tuple[float, float, float, float]:
    """Fill `out` with the centred patch and its gradients, free of gain and offset.

    Returns the patch's energy and the xx, xy, yy sums of the gradients.
    """
    _read_warped(image, x, y, warp, zoom, taps, patch)
    level = mean_x = mean_y = np.float32(0)
    for k in range(_SPAN):
        out[0, k] = patch[k + _STRIDE + 1]
        out[1, k] = np.float32(0.5) * (patch[k + _STRIDE + 2] - patch[k + _STRIDE])
        out[2, k] = np.float32(0.5) * (patch[k + 2 * _STRIDE + 1] - patch[k + 1])
    for k in range(_SPAN):
        share = _INSIDE[k] * np.float32(1 / _SIDE**2)
        level += share * out[0, k]
        mean_x += share * out[1, k]
        mean_y += share * out[2, k]
    energy, along_x, along_y = np.float32(1e-3), np.float32(0), np.float32(0)
    for k in range(_SPAN):
        value = _INSIDE[k] * (out[0, k] - level)
        out[0, k] = value
        energy += value * value
        along_x += value * out[1, k]
        along_y += value * out[2, k]
    along_x, along_y = along_x / energy, along_y / energy
    xx = xy = yy = np.float32(0)
    for k in range(_SPAN):
        dx = _INSIDE[k] * (out[1, k] - mean_x) - along_x * out[0, k]
        dy = _INSIDE[k] * (out[2, k] - mean_y) - along_y * out[0, k]
        out[1, k], out[2, k] = dx, dy
        xx += dx * dx
        xy += dx * dy
        yy += dy * dy
    return float(energy), float(xx), float(xy), float(yy)


@njit(cache=True, nogil=True, fastmath=True)
def _read_window(image: Array, x: int, y: int, out: Array) -> None:
    """The whole pixels under a patch, less the middle one so that float32 sums stay exact."""
    left, top = np.uint64(x + _PAD - _RADIUS), np.uint64(y + _PAD - _RADIUS)
    middle = np.float32(image[y + _PAD, x + _PAD])
    for row in range(_SIDE + 1):
        for column in range(_SIDE + 1):
            value = np.float32(image[top + np.uint64(row), left + np.uint64(column)])
            out[np.uint64(row * _STRIDE + column)] = value - middle


@njit(cache=True, nogil=True, fastmath=True)
def _compare(
    window: Array, fx: float, fy: float, template: Array
) -> tuple[float, float, float, float]:
    """Products of the patch at a fractional offset with the template's layers, and its energy."""
    w00, w01 = np.float32((1 - fx) * (1 - fy)), np.float32(fx * (1 - fy))
    w10, w11 = np.float32((1 - fx) * fy), np.float32(fx * fy)
    likeness = pull_x = pull_y = total = squares = np.float32(0)
    for k in range(_SPAN):
        value = w00 * window[k] + w01 * window[k + 1]
        value = _INSIDE[k] * (value + w10 * window[k + _STRIDE] + w11 * window[k + _STRIDE + 1])
        likeness += template[0, k] * value
        pull_x += template[1, k] * value
        pull_y += template[2, k] * value
        total += value
        squares += value * value
    energy = max(float(squares - total * total / _SIDE**2), 0.0) + 1e-3
    return float(likeness), float(pull_x), float(pull_y), energy


@njit(cache=True, nogil=True)
def _whitening(
    xx: float, xy: float, yy: float, noise: float, step: float
) -> tuple[float, float, float]:
    """The symmetric root of the information, from the gradient sums and the residual variance."""
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy) + 1e-9
    strong = mean + spread
    weak = max(mean - spread - _CONTOUR_LEAK * strong, 1e-6 * strong)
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

    `warps` (n, 2, 2) take offsets in the target to offsets in the host. Returns each patch's
    correlation (n,), zero unless it was found, its place (n, 2), and its whitening (n, 3) as in
    TrackedFrame.
    """
    correlations = np.zeros(len(points))
    pixels, whitening = guesses.copy(), np.zeros((len(points), 3))
    patch, template = np.zeros(3 * _CELLS, np.float32), np.zeros((3, _SPAN), np.float32)
    window, taps = np.zeros(2 * _SPAN, np.float32), np.zeros(_CELLS, np.uint32)
    for n in range(len(points)):
        area = abs(warps[n, 0, 0] * warps[n, 1, 1] - warps[n, 0, 1] * warps[n, 1, 0])
        for level in range(coarsest, finest - 1, -1):
            step, image = float(1 << level), target[level]
            right, bottom = image.shape[1] - 2 * _PAD - 1, image.shape[0] - 2 * _PAD - 1
            host_level = min(level + int(area > 2.5), LEVELS - 1)
            host_step = float(1 << host_level)
            x, y = points[n, 0] / host_step, points[n, 1] / host_step
            source, zoom = host[host_level], step / host_step
            energy, xx, xy, yy = _make_template(source, x, y, warps[n], zoom, taps, patch, template)
            # Damping keeps a patch from sliding along a contour.
            damping = 0.02 * (xx + yy) + 1e-3
            determinant = (xx + damping) * (yy + damping) - xy * xy
            x, y, correlation = pixels[n, 0] / step, pixels[n, 1] / step, 0.0
            tolerance = 0.03 if level == finest else 0.2
            left = top = -1
            for _ in range(_ITERATIONS):
                if not (0 <= x <= right and 0 <= y <= bottom):
                    correlation = 0.0
                    break
                if int(x) != left or int(y) != top:
                    left, top = int(x), int(y)
                    _read_window(image, left, top, window)
                likeness, pull_x, pull_y, seen_energy = _compare(
                    window, x - left, y - top, template
                )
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
                noise = _NOISE_INFLATION * max(2 * (1 - correlation) * energy / _SIDE**2, _QUIETEST)
                correlations[n] = correlation
                whitening[n] = _whitening(xx, xy, yy, noise, step)
    return correlations, pixels, whitening
