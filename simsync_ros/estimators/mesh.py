"""Generalised registration: the rigid motion that puts points on points, lines and planes.

The relaxation is the one of Briales and Gonzalez-Jimenez that the GNC paper uses. With the
translation eliminated, the cost is quadratic in x = (R, 1): a 10x10 SDP for any number of matches.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.estimators.checks import checked_rows, checked_weights, unit_rows
from simsync_ros.estimators.fit import PoseFit, minimum_of, pose_fit
from simsync_ros.estimators.matches import Matches
from simsync_ros.estimators.minimize import Manifold, minimize
from simsync_ros.estimators.rotation_forms import TURN_LEFT, rotation_equations
from simsync_ros.geometry import DegenerateError, Sim3
from simsync_ros.geometry.rotations import nearest_rotation

_CONSTRAINTS = {"point": 3, "line": 2, "plane": 1}
_FREEDOMS = 6
# Six constraints are met exactly by up to eight poses.
_MINIMUM_CONSTRAINTS = _FREEDOMS + 1
_RANK_TOLERANCE = 1e-10
_RADIUS = 2.0
_AMBIGUITY = "several rotations fit equally well: the points are collinear or the matches symmetric"


class MeshRegistration(Matches[Sim3]):
    """Matches of source `points` (n, 3) to primitives that pass through `targets` (n, 3).

    `kinds[i]` is "point", "line" or "plane". `directions[i]` runs along the line or is the plane's
    normal; it may have any length, and is ignored for a point.

    A point gives three constraints, a line two and a plane one. The residual is the distance from
    the primitive. Collinear points, primitives that are all parallel to one direction, and
    symmetries such as three faces of a box are degenerate.
    """

    minimum_matches = 3

    def __init__(
        self, points: ArrayLike, targets: ArrayLike, directions: ArrayLike, kinds: Sequence[str]
    ) -> None:
        points = checked_rows("points", points, (3,))
        targets = checked_rows("targets", targets, (3,), len(points))
        directions = checked_rows("directions", directions, (3,), len(points))
        super().__init__(points, targets, _count_constraints(kinds, len(points)), _FREEDOMS)
        self._projectors = _projectors(directions, self._constraints)

    def solve(
        self, weights: ArrayLike | None = None, start: PoseFit[Sim3] | None = None
    ) -> PoseFit[Sim3]:
        """The `target_from_source` that minimises the weighted sum of squared distances."""
        weights = checked_weights(weights, len(self), self.minimum_matches)
        self._require_determined_translation(weights)
        # Working about the two centres keeps the digits of a scene far from its origin.
        projectors = self._projectors * weights[:, None, None]
        source_centre = weights @ self._sources / weights.sum()
        target_centre = np.linalg.solve(
            projectors.sum(axis=0), np.einsum("nij,nj->i", projectors, self._targets)
        )
        translation_map, factor = _eliminate_translation(
            self._projectors * np.sqrt(weights)[:, None, None],
            self._sources - source_centre,
            self._targets - target_centre,
        )
        minimum = minimize(_ROTATIONS, factor.T @ factor, _RADIUS, minimum_of(start), _AMBIGUITY)
        x = minimum.point
        rotation = x[:9].reshape(3, 3).copy()
        translation = translation_map @ x + target_centre - rotation @ source_centre
        pose = Sim3(1.0, rotation, translation)
        return pose_fit(pose, weights, np.sum((factor @ x) ** 2), minimum)

    def residuals(self, fit: PoseFit[Sim3]) -> Array:
        """The distance (n,) of each moved point from its primitive."""
        offsets = fit.pose.apply(self._sources) - self._targets
        return np.linalg.norm(np.einsum("nij,nj->ni", self._projectors, offsets), axis=1)

    def _require_determined_translation(self, weights: Array) -> None:
        constraints = self._constraints[weights > 0].sum()
        if constraints < _MINIMUM_CONSTRAINTS:
            raise DegenerateError(
                f"a pose needs {_MINIMUM_CONSTRAINTS} constraints (3 from a point, 2 from a line, "
                f"1 from a plane), got {constraints}"
            )
        stiffness = np.linalg.eigvalsh(np.tensordot(weights, self._projectors, 1))
        if stiffness[0] <= _RANK_TOLERANCE * stiffness[-1]:
            raise DegenerateError(
                "the translation is open: all lines and planes are parallel to one direction"
            )


def _count_constraints(kinds: Sequence[str], count: int) -> Array:
    names = np.asarray(kinds, dtype=str)
    if names.shape != (count,):
        raise InputError(f"kinds must have the shape ({count},), got {names.shape}")
    if unknown := set(names.tolist()) - set(_CONSTRAINTS):
        raise InputError(f"a kind must be point, line or plane, got {min(unknown)!r}")
    return np.array([_CONSTRAINTS[name] for name in names], dtype=int)


def _projectors(directions: Array, constraints: Array) -> Array:
    """The matrices (n, 3, 3) that keep the part of an offset which leads off its primitive."""
    projectors = np.tile(np.eye(3), (len(directions), 1, 1))
    lines, planes = constraints == _CONSTRAINTS["line"], constraints == _CONSTRAINTS["plane"]
    along = unit_rows("the direction of a line", directions[lines])
    normals = unit_rows("the normal of a plane", directions[planes])
    projectors[lines] -= along[:, :, None] * along[:, None]
    projectors[planes] = normals[:, :, None] * normals[:, None]
    return projectors


def _eliminate_translation(projectors: Array, points: Array, targets: Array) -> tuple[Array, Array]:
    """T and F such that, for x = (R, 1), the best translation is T x and the cost is |F x|^2."""
    turned = (projectors[..., None] * points[:, None, None]).reshape(-1, 3, 9)
    rows = np.concatenate([projectors, turned, -projectors @ targets[..., None]], axis=2)
    triangle = np.asarray(np.linalg.qr(rows.reshape(-1, 13), mode="r"))
    return -np.linalg.solve(triangle[:3, :3], triangle[:3, 3:]), triangle[3:, 3:]


def _equations(x: Array) -> Array:
    return np.append(x[9] ** 2, rotation_equations(x[:9].reshape(3, 3), x[9]))


def _project(x: Array) -> Array:
    return np.append(nearest_rotation(np.copysign(1, x[9]) * x[:9].reshape(3, 3)), 1.0)


_ROTATIONS = Manifold(
    _equations, (10,), _project, np.pad(TURN_LEFT, ((0, 0), (0, 1), (0, 1))), dimension=3
)
