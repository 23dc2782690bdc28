"""How far the pose in the map may be off, and whether it may be used.

The Hessian of the map is an order of magnitude too sure, since it takes the lens as exact and every
match as independent. So the map's part is a model of what that leaves out, in shares of the scene's
depth and of the distance from the origin. `benchmarks/live.py` counts the errors that it holds.
"""

import math
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array

_SIGMAS = 3.0
# Standard deviations: shares of a length, and the same numbers in radians.
_LENS = 0.007  # of the depth: lens, shutter and depths, which err alike in every frame
_YOUNG, _YOUNG_ANSWERS = 0.08, 2  # of the depth, until so many keyframes of the map halve it
_EDGE = 0.003  # of the distance from the origin, for each typical edge on the way
_SCALE = 0.4  # of the estimator's doubt of the scale; ATE's alignment spreads the rest
_WAY_AHEAD_M = 1.5  # from which that alignment spreads some back to the origin


@dataclass(frozen=True)
class Integrity:
    """Bounds on the error within the map, of three standard deviations."""

    usable: bool
    position_bound: float = math.inf  # in the map's unit
    heading_bound: float = math.inf  # radians
    reason: str = ""  # why it is not usable

    @classmethod
    def of(cls, covariance: Array, reason: str = "") -> "Integrity":
        """Those of a pose with this covariance (6, 6), which is usable unless there is a reason."""
        position, heading = _SIGMAS * np.sqrt(covariance.diagonal().reshape(2, 3).sum(axis=1))
        return cls(not reason, float(position), float(heading), reason)


@dataclass(frozen=True)
class MapUncertainty:
    """What the mapper has said of the keyframes at hand."""

    answers: int = 0  # in the present segment
    drift: float = 0.0  # see Correction

    def covariance(self, depth: float, reach: float, scale_doubt: float, unit: float) -> Array:
        """(6, 6) for a camera so far from the origin. `scale_doubt` is 0 if scale is no claim.

        `unit` is the map's in metres, if it is one.
        """
        local = _LENS**2 + (_YOUNG / (1 + self.answers / _YOUNG_ANSWERS)) ** 2
        gathered = _EDGE**2 * self.drift
        position = depth**2 * local + reach**2 * gathered
        position += (_SCALE * scale_doubt * math.hypot(reach, _WAY_AHEAD_M / max(unit, 1e-9))) ** 2
        return np.diag(np.repeat([position, local + gathered], 3) / 3)
