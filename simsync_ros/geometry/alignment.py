"""Weighted scaled registration in closed form (SIM-Sync, Appendix D)."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.sim3 import Sim3

_RANK_TOLERANCE = 1e-12


class DegenerateError(InputError):
    """The measurements do not determine the estimate."""


def align(
    source: Array, target: Array, weights: Array | None = None, *, fixed_scale: bool = False
) -> Sim3:
    """The `target_from_source` that minimises sum w |s R x + t - y|^2 over rows of (n, 3) arrays.

    Raises DegenerateError when the weighted points leave the rotation open.
    """
    weights = np.ones(len(source)) if weights is None else np.asarray(weights, dtype=float)
    used = np.count_nonzero(weights > 0)
    if used < 3:
        raise DegenerateError(f"alignment needs 3 points with weight, got {used}")
    weights = weights / weights.sum()
    source_mean, target_mean = weights @ source, weights @ target
    centred = source - source_mean
    covariance = ((target - target_mean).T * weights) @ centred
    if not np.isfinite(covariance).all():
        raise InputError("the points to align hold NaN or infinity")
    left, spread, right = np.linalg.svd(covariance)
    if spread[1] <= _RANK_TOLERANCE * spread[0]:
        raise DegenerateError("the points to align are collinear")
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
    rotation = (left * signs) @ right
    scale = 1.0 if fixed_scale else float(spread @ signs / (weights @ (centred**2)).sum())
    return Sim3(scale, rotation, target_mean - scale * rotation @ source_mean)
