"""Reading inverse depth maps at pixels of the image that they cover. NaN is unknown."""

from functools import lru_cache

import cv2
import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.installation.kernels import njit
from simsync_ros.vision.preprocessing.rectify import budget_factor

MAP_SIDE = 160
_JUMP = 0.12  # range of inverse depth within 3x3 cells of a map, relative to its level
_MEDIAN_STRIDE, _BEYOND = 7, np.float32(1e30)
_WINDOW = np.ones((3, 3), np.uint8)


def invert(depth: Array) -> Array:
    """Inverse depth from metres, where zero, NaN and infinity all mean unknown."""
    return 1 / np.where(np.isfinite(depth) & (depth > 0), depth, np.float32(np.nan))


def map_size(camera: Camera) -> tuple[int, int]:
    """The width and height of the maps that keyframes keep."""
    factor = budget_factor(camera.width, camera.height, MAP_SIDE)
    return max(2, round(camera.width * factor)), max(2, round(camera.height * factor))


def shrink(inverse_depths: Array, camera: Camera) -> Array:
    """The map at the size that keyframes keep, in the shape of the camera's image."""
    size = map_size(camera)
    known = np.isfinite(inverse_depths)
    total, share = (
        cv2.resize(layer.astype(np.float32), size, interpolation=cv2.INTER_AREA)
        for layer in (np.where(known, inverse_depths, 0), known)
    )
    return total / np.where(share > 0.5, share, np.float32(np.nan))


def without_jumps(inverse_depths: Array) -> Array:
    """A float32 copy that is unknown where two surfaces meet."""
    values = inverse_depths.astype(np.float32)
    known = np.isfinite(values)
    if not known.any():
        return values
    highest = cv2.dilate(np.where(known, values, -_BEYOND), _WINDOW)
    lowest = cv2.erode(np.where(known, values, _BEYOND), _WINDOW)
    # The median keeps the test from firing on noise in the far distance.
    level = np.maximum(values, np.median(values[known][::_MEDIAN_STRIDE]) / 2)
    return np.where(highest - lowest <= _JUMP * level, values, np.float32(np.nan))


def sample(values: Array, camera: Camera, pixels: Array) -> Array:
    """Bilinear values (n,) of a float32 map at pixels (n, 2); NaN outside the image."""
    at = np.array(pixels, float, order="C")
    return _sample(np.require(values, np.float32, ["C", "W"]), at, camera.width, camera.height)


@njit(cache=True, nogil=True)
def _sample(values: Array, pixels: Array, image_width: int, image_height: int) -> Array:
    (height, width), sampled = values.shape, np.full(len(pixels), np.nan)
    for k in range(len(pixels)):
        x = (pixels[k, 0] + 0.5) * (width / image_width) - 0.5
        y = (pixels[k, 1] + 0.5) * (height / image_height) - 0.5
        if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
            continue
        x, y = max(min(x, width - 1.001), 0.0), max(min(y, height - 1.001), 0.0)
        left, top = int(x), int(y)
        right, bottom, x, y = min(left + 1, width - 1), min(top + 1, height - 1), x - left, y - top
        upper = values[top, left] * (1 - x) + values[top, right] * x
        sampled[k] = (
            upper * (1 - y) + (values[bottom, left] * (1 - x) + values[bottom, right] * x) * y
        )
    return sampled


def slopes(inverse_depths: Array, camera: Camera, pixels: Array) -> Array:
    """Change of inverse depth per image pixel (n, 2); zero where the map is unknown."""
    reach = 1.5 * camera.width / inverse_depths.shape[1]
    differences = [
        sample(inverse_depths, camera, pixels + step)
        - sample(inverse_depths, camera, pixels - step)
        for step in reach * np.eye(2)
    ]
    return np.nan_to_num(np.column_stack(differences)) / (2 * reach)


def fill(values: Array, pixels: Array, fallback: float) -> Array:
    """Values (n,) at pixels (n, 2), each unknown one replaced by its nearest known neighbour."""
    known = np.isfinite(values)
    if known.all() or not known.any():
        return np.where(known, values, fallback)
    filled = values.copy()
    filled[~known] = values[known][KDTree(pixels[known]).query(pixels[~known])[1]]
    return filled


def near(values: Array, pixels: Array, at: Array) -> Array:
    """For each pixel of `at` (m, 2), the median of the three values whose pixels are nearest."""
    return np.sort(values[KDTree(pixels).query(at, 3)[1]], axis=1)[:, 1]


def carried(
    depths: Array, camera: Camera, target_from_camera: Sim3, target: Camera
) -> tuple[Array, Array, Array]:
    """For each cell of a float32 map of depths, its x, y and depth in a target's image.

    An unknown cell, or one behind the target, lands outside that image and has a depth of NaN.
    """
    rays, lens = cell_rays(camera, depths.shape).T.astype(np.float32), target.matrix
    there = (lens @ target_from_camera.rotation).astype(np.float32) @ rays * depths.ravel()
    there += (lens @ target_from_camera.translation).astype(np.float32)[:, None]
    x, y, z = there.reshape(3, *depths.shape)
    z = np.where(z > 0, z, np.float32(np.nan))
    return np.nan_to_num(x / z, nan=-1), np.nan_to_num(y / z, nan=-1), z


def regions(cells: Array) -> tuple[int, Array]:
    """The number of labels, and those (h, w) of the connected regions of a mask; 0 is the rest."""
    count, labels = cv2.connectedComponents(cells.view(np.uint8), connectivity=4)
    return count, np.asarray(labels, int)


def whole_things(seeds: Array, loose: Array, share: float) -> Array:
    """Some cells (h, w), and each connected region of `loose` ones of which they are a share."""
    loose = loose | seeds
    count, labels = regions(loose)
    hits, sizes = (np.bincount(labels[cells], minlength=count) for cells in (seeds, loose))
    return seeds | (loose & (hits > share * sizes)[labels])


@lru_cache(4)
def cell_rays(camera: Camera, shape: tuple[int, ...]) -> Array:
    """Points at unit depth (h w, 3) behind the cells of a depth map."""
    cells = np.dstack(np.meshgrid(np.arange(shape[1]), np.arange(shape[0]))).reshape(-1, 2)
    return camera.resized(shape[1], shape[0]).rays(cells)
