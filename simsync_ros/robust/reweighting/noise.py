"""Noise bounds: the largest residual that an inlier may have."""

import math

import numpy as np
from scipy.special import chdtri

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError

# Products of a few squared lengths and their ratios must neither overflow nor vanish.
LARGEST_LENGTH = 1e30


def chi_square_bound(sigma: float, dimensions: int = 3, probability: float = 0.9999) -> float:
    """The length that Gaussian noise of `sigma` per axis stays within, with this probability.

    When both points of a match carry noise, pass `sqrt(2) * sigma` (SIM-Sync, Appendix E.2).
    """
    if not (0 < sigma < math.inf and dimensions >= 1 and 0 < probability < 1):
        raise InputError(
            "a noise bound needs sigma > 0, dimensions >= 1 and 0 < probability < 1, "
            f"got {sigma}, {dimensions} and {probability}"
        )
    return sigma * math.sqrt(chdtri(dimensions, 1 - probability))


def checked_bounds(noise_bound: float | Array, count: int) -> Array:
    """One positive bound for each of `count` measurements."""
    bounds = np.asarray(noise_bound, dtype=float)
    if bounds.shape not in ((), (count,)):
        raise InputError(f"expected one noise bound or {count}, got shape {bounds.shape}")
    usable = (bounds >= 1 / LARGEST_LENGTH) & (bounds <= LARGEST_LENGTH)
    if not usable.all():
        raise InputError(
            f"a noise bound must be positive, from {1 / LARGEST_LENGTH:g} to {LARGEST_LENGTH:g}, "
            f"got {bounds[~usable].flat[0]:g}"
        )
    return np.full(count, bounds)
