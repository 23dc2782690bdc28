"""Checked point matches, and their registration as a weighted least-squares problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.alignment import DegenerateError
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.registration.kernels import mapped_distances, weighted_alignment
from simsync_ros.robust.reweighting.noise import LARGEST_LENGTH, checked_bounds

MINIMAL_MATCHES = 3


@dataclass(frozen=True, eq=False)
class Matches:
    """Row k of `source` (n, 3) should map to within `bounds[k]` of row k of `target`."""

    source: Array
    target: Array
    bounds: Array
    fixed_scale: bool

    @classmethod
    def checked(
        cls, source: Array, target: Array, noise_bound: float | Array, fixed_scale: bool
    ) -> Matches:
        """Build from a caller's arrays, or raise an InputError that says what is wrong."""
        source, target = _checked_points("source", source), _checked_points("target", target)
        if len(source) != len(target):
            raise InputError(
                f"rows are matched in order, but the source has {len(source)} points "
                f"and the target {len(target)}"
            )
        return cls(source, target, checked_bounds(noise_bound, len(source)), bool(fixed_scale))

    def __len__(self) -> int:
        return len(self.source)

    def take(self, rows: Array) -> Matches:
        """Only these matches."""
        return Matches(self.source[rows], self.target[rows], self.bounds[rows], self.fixed_scale)

    def solve(self, weights: Array) -> Sim3:
        """The `target_from_source` with the least weighted squared residuals."""
        scale, rotation, translation = weighted_alignment(
            self.source, self.target, weights, self.fixed_scale
        )
        if scale <= 0:
            raise DegenerateError("the matches with weight are collinear")
        return Sim3(scale, rotation, translation)

    def residuals(self, target_from_source: Sim3) -> Array:
        """Distances (n,) from the mapped source points to their targets."""
        linear = target_from_source.scale * target_from_source.rotation
        return mapped_distances(self.source, self.target, linear, target_from_source.translation)


def lengths(vectors: Array) -> Array:
    """Norms of the rows of (n, 3), several times faster than `np.linalg.norm`."""
    return np.sqrt((vectors * vectors) @ np.ones(3))


def spread_evenly(count: int, most: int) -> Array:
    """At most `most` indices below `count`, evenly spaced: a sample that needs no seed."""
    taken = min(count, most)
    return np.arange(taken) * count // max(taken, 1)


def _checked_points(name: str, points: Array) -> Array:
    # A copy, so that the kernels meet one memory layout and are compiled once.
    points = np.array(points, dtype=float, order="C")
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"the {name} points must have shape (n, 3), got {points.shape}")
    usable = np.abs(points) <= LARGEST_LENGTH
    if not usable.all():
        row = np.flatnonzero(~usable.all(axis=1))[0]
        raise InputError(
            f"{name} point {row} is {points[row].tolist()}; coordinates must be finite "
            f"and at most {LARGEST_LENGTH:g} in size"
        )
    return points
