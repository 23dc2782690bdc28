"""Shape alignment: the pose of a known 3D shape from one image, under weak perspective.

Proposition 6 of the GNC paper makes the cost a quartic in v, the rotation's quaternion times the
root of the scale s, and relaxes it to a sum of squares. The quartic is even, so the Gram matrix
splits into a block for the monomials of even degree and one for v. The entries of s R and s span
the monomials of degree two, which gives x = (s R, s, 1, v) and blocks of size 11 and 4.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.estimators.checks import checked_rows, checked_weights
from simsync_ros.estimators.fit import PoseFit, minimum_of, pose_fit
from simsync_ros.estimators.matches import Matches
from simsync_ros.estimators.minimize import Manifold, minimize
from simsync_ros.estimators.rotation_forms import AXES, TURN_LEFT, rotation_equations
from simsync_ros.geometry import DegenerateError
from simsync_ros.geometry.rotations import hat

_RANK_TOLERANCE = 1e-12
_COPLANAR = "the points are coplanar, so a pose and its mirror image fit equally well"
_AMBIGUITY = "several poses of the shape fit equally well"


@dataclass(frozen=True, eq=False)
class WeakPerspective:
    """Takes a point p to the first two entries of `scale * rotation @ p`, plus `translation`."""

    scale: float
    rotation: Array
    translation: Array

    def project(self, points: Array) -> Array:
        """The image positions (..., 2) of points (..., 3)."""
        return self.scale * (points @ self.rotation[:2].T) + self.translation


class ShapeAlignment(Matches[WeakPerspective]):
    """Matches of a shape's `points` (n, 3) to `features` (n, 2) in an image.

    The residual is the distance in the image. Coplanar points are degenerate.
    """

    minimum_matches = 4

    def __init__(self, points: ArrayLike, features: ArrayLike) -> None:
        points = checked_rows("points", points, (3,))
        features = checked_rows("features", features, (2,), len(points))
        super().__init__(points, features, constraints=np.full(len(points), 2), freedoms=6)

    def solve(
        self, weights: ArrayLike | None = None, start: PoseFit[WeakPerspective] | None = None
    ) -> PoseFit[WeakPerspective]:
        """The projection that minimises the weighted sum of squared distances in the image."""
        weights = checked_weights(weights, len(self), self.minimum_matches)
        points, point_centre, point_size = _standardized("points", self._sources, weights)
        features, feature_centre, feature_size = _standardized("features", self._targets, weights)
        spread = np.linalg.eigvalsh(points.T @ points)
        if spread[0] <= _RANK_TOLERANCE:
            raise DegenerateError(_COPLANAR)
        # No view shrinks the points below their two smallest spreads, and the best scale does not
        # make their image larger than the features, which have size one.
        largest_scale = 1 / np.sqrt(spread[0] + spread[1])
        radius = np.sqrt(4 * largest_scale**2 + 1 + largest_scale)
        cost = _cost_matrix(points, features)
        minimum = minimize(_SCALED_ROTATIONS, cost, radius, minimum_of(start), _AMBIGUITY)
        x = minimum.point
        scale, rotation = float(x[9] * feature_size / point_size), x[:9].reshape(3, 3) / x[9]
        translation = feature_centre - scale * rotation[:2] @ point_centre
        misfit = np.sum((points @ x[:6].reshape(2, 3).T - features) ** 2)
        pose, unit = WeakPerspective(scale, rotation, translation), feature_size**2
        return pose_fit(pose, weights, unit * misfit, minimum, unit)

    def residuals(self, fit: PoseFit[WeakPerspective]) -> Array:
        """The distance (n,) in the image of each projected point from its feature."""
        return np.linalg.norm(fit.pose.project(self._sources) - self._targets, axis=1)

    def _require_observable(
        self, fit: PoseFit[WeakPerspective], inliers: Array, bounds: Array
    ) -> None:
        """Refuse inliers so flat that mirroring them moves no feature by more than its bound."""
        centred = self._sources[inliers] - self._sources[inliers].mean(axis=0)
        heights = centred @ np.linalg.eigh(centred.T @ centred)[1][:, 0]
        if (2 * fit.pose.scale * np.abs(heights) <= bounds[inliers]).all():
            raise DegenerateError(f"within the noise bound, {_COPLANAR}")


def _standardized(name: str, rows: Array, weights: Array) -> tuple[Array, Array, float]:
    """The centred, weighted rows of (A29) scaled to norm one, with their centre and former norm."""
    if not np.ptp(rows[weights > 0], axis=0).any():
        raise DegenerateError(f"the {name} all coincide")
    centre = weights @ rows / weights.sum()
    centred = np.sqrt(weights)[:, None] * (rows - centre)
    size = float(scipy.linalg.norm(centred.ravel()))
    return centred / size, centre, size


def _cost_matrix(points: Array, features: Array) -> Array:
    cost = np.zeros((15, 15))
    cost[:6, :6] = np.kron(np.eye(2), points.T @ points)
    cost[:6, 10] = cost[10, :6] = -(features.T @ points).ravel()
    cost[10, 10] = np.sum(features**2)
    return cost


def _scaled_rotation(v: Array) -> Array:
    """s R for v = (x, y, z, w), where s = |v|^2."""
    axis, w = v[:3], v[3]
    return (w**2 - axis @ axis) * np.eye(3) + 2 * np.outer(axis, axis) + 2 * w * hat(axis)


def _equations(x: Array) -> Array:
    matrix, scale, one, v = x[:9].reshape(3, 3), x[9], x[10], x[11:]
    links = [v @ v - one * scale, *(_scaled_rotation(v) - one * matrix).ravel()]
    return np.concatenate([[one**2], links, rotation_equations(matrix, scale)])


def _project(x: Array) -> Array:
    v = x[11:]
    return np.concatenate([_scaled_rotation(v).ravel(), [v @ v, 1.0], v])


def _generators() -> Array:
    """Three turns and a change of scale; v moves at half the rate of s R."""
    generators = np.zeros((4, 15, 15))
    generators[:3, :9, :9] = TURN_LEFT
    generators[:3, 11:14, 11:14] = AXES / 2
    generators[:3, 11:14, 14] = np.eye(3) / 2
    generators[:3, 14, 11:14] = -np.eye(3) / 2
    generators[3] = np.diag([1.0] * 10 + [0.0] + [0.5] * 4)
    return generators


_SCALED_ROTATIONS = Manifold(_equations, (11, 4), _project, _generators(), dimension=4)
