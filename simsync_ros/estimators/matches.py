"""What the three problems have in common."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.estimators.fit import Pose, PoseFit

_NEIGHBOURS = 3


class Matches(ABC, Generic[Pose]):
    """Pairs of rows of two arrays, and the weighted least-squares problem that they pose.

    The members with an underscore serve `reject_outliers`.
    """

    minimum_matches: int

    def __init__(self, sources: Array, targets: Array, constraints: Array, freedoms: int) -> None:
        """Match i fixes `constraints[i]` of the pose's `freedoms`."""
        self._sources, self._targets, self._constraints = sources, targets, constraints
        # This many matches fit some pose, whether they are right or not.
        self._sample_size = math.ceil(freedoms * len(sources) / max(constraints.sum(), 1))

    def __len__(self) -> int:
        return len(self._sources)

    @abstractmethod
    def solve(
        self, weights: ArrayLike | None = None, start: PoseFit[Pose] | None = None
    ) -> PoseFit[Pose]:
        """The pose of least weighted squared residuals. An earlier fit as `start` saves time."""

    @abstractmethod
    def residuals(self, fit: PoseFit[Pose]) -> Array:
        """The residual (n,) of each match, not squared."""

    def _errors(self, fit: PoseFit[Pose]) -> Array:
        """How far each match is from agreeing with the pose, in the unit of its noise."""
        return self.residuals(fit)

    def _gains(self, fit: PoseFit[Pose]) -> Array:
        """How much of each match's noise reaches its residual, near this pose."""
        return np.ones(len(self))

    def _guess(self, weights: Array, start: PoseFit[Pose] | None) -> PoseFit[Pose]:
        """A pose that makes the weighted `_errors` small. Its bound is of no use."""
        return self.solve(weights, start)

    def _isolation(self) -> Array:
        """How far each match is from others that agree with it; small for most right matches."""
        sides = (self._sources, self._targets)
        joint = np.hstack([side / (np.linalg.norm(side.std(axis=0)) or 1.0) for side in sides])
        return KDTree(joint).query(joint, _NEIGHBOURS + 1)[0][:, -1]

    def _rival(self, fit: PoseFit[Pose], inliers: Array) -> Pose | None:
        """A quite different pose that may explain the same inliers."""
        return None

    def _require_observable(self, fit: PoseFit[Pose], inliers: Array, bounds: Array) -> None:
        """Raise DegenerateError if only their noise keeps these inliers from being degenerate."""

    def _mismatched(self, order: Array) -> "Matches[Pose]":
        """The same problem with its sources in another order."""
        other = copy.copy(self)
        other._sources = self._sources[order]
        return other
