"""Telling a consensus from a coincidence.

Among enough wrong matches a few always fit some transform. A fixed least number of inliers is too
strict for 10 matches and too lax for 1,000, so this estimates how many equally good sets there
would be if the targets were shuffled.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from simsync_ros.arrays import Array
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches, spread_evenly

_DENSITY_SAMPLE = 50
_DENSITY_NEIGHBOURS = 20
# Rounded coordinates can fit exactly by chance, so smaller residuals are no further evidence.
_LEAST_RESIDUAL = 0.01  # bounds
_LEAST_ASPECT = 1e-6
_ROTATIONS_VOLUME = 8 * math.pi**2
_LOG_SCALE_RANGE = math.log(1000)
_ROW_HASH = np.sqrt([2.0, 3.0, 5.0])


def log_false_alarms(matches: Matches, transform: Sim3, inliers: Array) -> float:
    """Log of the expected number of chance sets as large and as tight as these inliers.

    The targets of k matches are a point in R^3k. Those that fit with residual norm e fill a tube
    of radius e around the 6- or 7-dimensional set of exact fits; its volume times the density of
    shuffled targets is one set's chance. Infinite if the inliers leave the rotation open.
    """
    chosen = _distinct(matches.take(inliers))
    k = len(chosen)
    if k < MINIMAL_MATCHES:
        return math.inf
    squares = (chosen.residuals(transform) / chosen.bounds) ** 2
    radius = math.sqrt(max(squares.sum(), k * _LEAST_RESIDUAL**2))
    moments = _principal_moments(chosen) * transform.scale**2
    # Points no wider than their residuals fit as well when turned about their long axis.
    if moments[1] <= max(squares.sum() / 3, _LEAST_ASPECT**2 * moments[2]):
        return math.inf

    log_bound = float(np.log(chosen.bounds).mean())
    typical_residual = math.exp(log_bound) * radius / math.sqrt(k)
    log_density = _log_shuffled_density(matches, transform, typical_residual) + 3 * log_bound
    log_fits = 1.5 * math.log(k) + math.log(_ROTATIONS_VOLUME)
    log_fits += 0.5 * float(np.log(moments.sum() - moments).sum())
    if not matches.fixed_scale:
        log_fits += 0.5 * math.log(moments.sum()) + math.log(_LOG_SCALE_RANGE)
    log_tube = _log_ball(3 * k - (6 if matches.fixed_scale else 7), radius)
    n = len(matches)
    log_sets = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
    # One factor of the density integrates to 1 over the translations.
    return log_sets + (k - 1) * log_density + log_fits + log_tube


def _distinct(matches: Matches) -> Matches:
    """A repeated match counts only once."""
    keys = matches.source @ _ROW_HASH + math.pi * (matches.target @ _ROW_HASH)
    return matches.take(np.unique(keys, return_index=True)[1])


def _principal_moments(matches: Matches) -> Array:
    """Ascending eigenvalues of the source points' scatter, in units of their bounds."""
    weights = matches.bounds**-2
    centred = matches.source - weights @ matches.source / weights.sum()
    return np.linalg.eigvalsh((centred.T * weights) @ centred)


def _log_shuffled_density(matches: Matches, transform: Sim3, resolution: float) -> float:
    """Log of the probability per volume that another match's target lies at a mapped point."""
    rows = spread_evenly(len(matches), _DENSITY_SAMPLE)
    squares = cdist(transform.apply(matches.source[rows]), matches.target[rows], "sqeuclidean")
    np.fill_diagonal(squares, np.inf)
    rank = min(_DENSITY_NEIGHBOURS, len(rows)) - 1
    reach = max(np.partition(squares, rank, axis=None)[rank], resolution**2)
    share = np.count_nonzero(squares <= reach) / (len(rows) * (len(rows) - 1))
    return math.log(share) - _log_ball(3, math.sqrt(reach))


def _log_ball(dimensions: int, radius: float) -> float:
    return dimensions * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dimensions / 2 + 1)
