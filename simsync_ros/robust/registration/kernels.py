"""The two inner steps of robust registration, compiled.

One edge of a map takes a dozen or more of each, on so few points that NumPy would spend nine
tenths of the time between its calls.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit

_RANK_TOLERANCE = 1e-12


@njit(cache=True, nogil=True)
def weighted_alignment(
    source: Array, target: Array, weights: Array, fixed_scale: bool
) -> tuple[float, Array, Array]:
    """Scale, rotation and translation as from `geometry.align`; scale 0 where that would raise."""
    total, means = 0.0, np.zeros((2, 3))
    for k in range(len(source)):
        total += weights[k]
        for i in range(3):
            means[0, i] += weights[k] * source[k, i]
            means[1, i] += weights[k] * target[k, i]
    rotation, translation = np.zeros((3, 3)), np.zeros(3)
    if total <= 0:
        return 0.0, rotation, translation
    for i in range(3):
        means[0, i] /= total
        means[1, i] /= total
    variance, covariance = 0.0, np.zeros((3, 3))
    for k in range(len(source)):
        for j in range(3):
            centred = source[k, j] - means[0, j]
            variance += weights[k] * centred * centred
            for i in range(3):
                covariance[i, j] += weights[k] * centred * (target[k, i] - means[1, i])
    left, spread, right = np.linalg.svd(covariance)
    if spread[1] <= _RANK_TOLERANCE * spread[0] or variance <= 0:
        return 0.0, rotation, translation
    # Third axes taken as cross products of the first two make the rotation proper.
    trace = 0.0
    for i in range(3):
        third_left = left[i - 2, 0] * left[i - 1, 1] - left[i - 1, 0] * left[i - 2, 1]
        for j in range(3):
            third_right = right[0, j - 2] * right[1, j - 1] - right[0, j - 1] * right[1, j - 2]
            rotation[i, j] = left[i, 0] * right[0, j] + left[i, 1] * right[1, j]
            rotation[i, j] += third_left * third_right
            trace += rotation[i, j] * covariance[i, j]
    scale = 1.0 if fixed_scale else trace / variance
    for i in range(3):
        translation[i] = means[1, i]
        for j in range(3):
            translation[i] -= scale * rotation[i, j] * means[0, j]
    return scale, rotation, translation


@njit(cache=True, nogil=True)
def mapped_distances(source: Array, target: Array, linear: Array, translation: Array) -> Array:
    """|A x + t - y| for the rows x of `source` and y of `target`."""
    distances = np.empty(len(source))
    for k in range(len(source)):
        square = 0.0
        for i in range(3):
            offset = translation[i] - target[k, i]
            for j in range(3):
                offset += linear[i, j] * source[k, j]
            square += offset * offset
        distances[k] = np.sqrt(square)
    return distances


@njit(cache=True, nogil=True)
def pair_distances(points: Array, first: Array, second: Array) -> Array:
    """Distances between the points of two lists of indices, without copying the points."""
    distances = np.empty(len(first))
    for k in range(len(first)):
        square = 0.0
        for i in range(3):
            square += (points[first[k], i] - points[second[k], i]) ** 2
        distances[k] = np.sqrt(square)
    return distances
