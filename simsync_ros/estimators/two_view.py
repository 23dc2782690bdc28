"""The relative pose of two calibrated views.

The cost is the epipolar error of the ADAPT paper's equation (6), which is quadratic in the
essential matrix E = [t]x R. With the epipoles t and q = R' t, the vector x = (E, t, q) obeys
E E' = I - t t', E'E = I - q q' and cof(E) = t q'. That is an SDP with blocks of size 9 and 6,
where one in the products of R and t would have size 40.
"""

import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.estimators.checks import checked_rows, checked_weights, unit_rows
from simsync_ros.estimators.fit import PoseFit, minimum_of, pose_fit
from simsync_ros.estimators.matches import Matches
from simsync_ros.estimators.minimize import Manifold, minimize
from simsync_ros.estimators.planar_twin import twin_pose
from simsync_ros.estimators.rotation_forms import AXES, TURN_LEFT, TURN_RIGHT, cofactors
from simsync_ros.geometry import DegenerateError, Sim3
from simsync_ros.geometry.rotations import hat, nearest_rotation

_RADIUS = 2.0
_LEAST_GAIN = 0.15
_RATIO_STEPS = 5
_RATIO_PROGRESS = 0.7
_NEIGHBOURS = 10
_ROTATION_REFITS = 4
_CHANCE_SHARE = 0.15
_AMBIGUITY = (
    "several relative poses fit equally well: the camera only turned, or the points lie on a plane"
)
_QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


class TwoView(Matches[Sim3]):
    """Matches between the `first` and the `second` view, as rays (n, 3) of any length.

    Rows (n, 2) are taken as undistorted image points at unit depth.

    The residual is the epipolar error of the unit rays. Of the four poses with the same cost,
    `solve` returns the one that puts most weight in front of both cameras. OpenCV's `recoverPose`
    returns its inverse. A pure rotation or a planar scene is degenerate.
    """

    # Five matches are met exactly by up to ten poses.
    minimum_matches = 6

    def __init__(self, first: ArrayLike, second: ArrayLike) -> None:
        first = _bearings("first", first, None)
        second = _bearings("second", second, len(first))
        super().__init__(first, second, constraints=np.ones(len(first)), freedoms=5)

    def solve(
        self, weights: ArrayLike | None = None, start: PoseFit[Sim3] | None = None
    ) -> PoseFit[Sim3]:
        """The `first_from_second`, with a unit translation, of least weighted epipolar error."""
        return self._solve(checked_weights(weights, len(self), self.minimum_matches), start, 0.0)

    def _solve(self, weights: Array, start: PoseFit[Sim3] | None, ratio: float) -> PoseFit[Sim3]:
        """Minimise sum w (r^2 - ratio gain^2), where gain^2 = 2 - (f't)^2 - (g'q)^2."""
        rows = (self._sources[:, :, None] * self._targets[:, None]).reshape(-1, 9)
        cost = np.zeros((15, 15))
        cost[:9, :9] = (rows.T * weights) @ rows
        cost[9:12, 9:12] = ratio * (self._sources.T * weights) @ self._sources
        cost[12:, 12:] = ratio * (self._targets.T * weights) @ self._targets
        minimum = minimize(_ESSENTIAL_MATRICES, cost, _RADIUS, minimum_of(start), _AMBIGUITY)
        essential = minimum.point[:9]
        pose = max(_poses(essential.reshape(3, 3)), key=lambda p: weights @ self._in_front(p))
        return pose_fit(pose, weights, weights @ (rows @ essential) ** 2, minimum)

    def residuals(self, fit: PoseFit[Sim3]) -> Array:
        """The epipolar error |f' E g| (n,) of the unit rays f and g of each match."""
        essential = hat(fit.pose.translation) @ fit.pose.rotation
        return np.abs(np.sum((self._sources @ essential) * self._targets, axis=1))

    def _errors(self, fit: PoseFit[Sim3]) -> Array:
        """Sampson's distance in radians; for rays that diverge, the way to being parallel."""
        sampson = self.residuals(fit) / self._gains(fit)
        parallel = self._parallax(fit.pose.rotation)
        return np.where(self._in_front(fit.pose), sampson, np.maximum(sampson, parallel))

    def _gains(self, fit: PoseFit[Sim3]) -> Array:
        """The residual's slope, which falls as the rays near their epipoles."""
        t, q = fit.pose.translation, fit.pose.translation @ fit.pose.rotation
        squared_sines = 2 - (self._sources @ t) ** 2 - (self._targets @ q) ** 2
        return np.sqrt(np.maximum(squared_sines, _LEAST_GAIN**2))

    def _guess(self, weights: Array, start: PoseFit[Sim3] | None) -> PoseFit[Sim3]:
        """Minimise sum w r^2 / sum w gain^2, by Dinkelbach's iteration.

        The plain cost rewards putting the epipoles among the points, where every gain is small, and
        on a compact or flat set of matches that outweighs the truth.
        """
        weights = checked_weights(weights, len(self), self.minimum_matches)
        fit, previous = start or self.solve(weights), math.inf
        for _ in range(_RATIO_STEPS):
            ratio = weights @ self.residuals(fit) ** 2 / (weights @ self._gains(fit) ** 2)
            if ratio >= _RATIO_PROGRESS * previous:
                break
            fit, previous = self._solve(weights, fit, ratio), ratio
        return fit

    def _isolation(self) -> Array:
        """How much a match's flow differs from the second most similar among its neighbours."""
        count = min(_NEIGHBOURS + 1, len(self))
        neighbours = KDTree(self._sources).query(self._sources, count)[1]
        flow = self._targets - self._sources
        # The most similar of all is the match itself.
        return np.sort(np.linalg.norm(flow[neighbours] - flow[:, None], axis=2))[:, 2]

    def _rival(self, fit: PoseFit[Sim3], inliers: Array) -> Sim3 | None:
        return twin_pose(fit.pose, self._sources[inliers], self._targets[inliers])

    def _require_observable(self, fit: PoseFit[Sim3], inliers: Array, bounds: Array) -> None:
        """Refuse inliers that a rotation alone explains, but for a few that fit by chance."""
        steady = inliers
        for _ in range(_ROTATION_REFITS):
            parallax = self._parallax(
                nearest_rotation(self._sources[steady].T @ self._targets[steady])
            )
            steady = inliers[parallax[inliers] <= np.quantile(parallax[inliers], 1 - _CHANCE_SHARE)]
        moved = np.count_nonzero((parallax > bounds)[inliers])
        # Two matches can always be met by the choice of a direction.
        if moved <= 2 + _CHANCE_SHARE * len(inliers):
            raise DegenerateError(
                f"the translation is open: a rotation alone explains {len(inliers) - moved} of the "
                f"{len(inliers)} inliers"
            )

    def _parallax(self, rotation: Array) -> Array:
        """The root of the summed squared angles by which two rays must turn to be parallel."""
        return np.linalg.norm(self._sources - self._targets @ rotation.T, axis=1) / np.sqrt(2)

    def _in_front(self, pose: Sim3) -> Array:
        """Which matches meet at a positive depth along both rays."""
        turned = self._targets @ pose.rotation.T
        cosines = np.sum(self._sources * turned, axis=1)
        along_first, along_second = self._sources @ pose.translation, turned @ pose.translation
        return (along_first > cosines * along_second) & (cosines * along_first > along_second)


def _bearings(name: str, values: ArrayLike, count: int | None) -> Array:
    rays = checked_rows(name, values, (2, 3), count)
    if rays.shape[1] == 2:
        rays = np.column_stack([rays, np.ones(len(rays))])
    return unit_rows(f"a ray of the {name} view", rays)


def _proper_factors(matrix: Array) -> tuple[Array, Array]:
    """Rotations U and V' such that U diag(1, 1, 0) V' is the nearest essential matrix."""
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.sign(np.linalg.det(left))
    right[2] *= np.sign(np.linalg.det(right))
    return left, right


def _poses(essential: Array) -> list[Sim3]:
    """The four poses that share an essential matrix up to its sign."""
    left, right = _proper_factors(essential)
    turns = (_QUARTER_TURN, _QUARTER_TURN.T)
    return [Sim3(1.0, left @ turn @ right, sign * left[:, 2]) for turn in turns for sign in (1, -1)]


def _equations(x: Array) -> Array:
    essential, t, q = x[:9].reshape(3, 3), x[9:12], x[12:]
    identities = [
        essential @ essential.T - hat(t) @ hat(t).T,
        essential.T @ essential - hat(q) @ hat(q).T,
        cofactors(essential) - np.outer(t, q),
    ]
    return np.append(t @ t, identities)


def _project(x: Array) -> Array:
    left, right = _proper_factors(x[:9].reshape(3, 3))
    return np.concatenate([(left[:, :2] @ right[:2]).ravel(), left[:, 2], right[2]])


def _generators() -> Array:
    """Turning the first view moves E and t; turning the second moves E and q."""
    still = np.zeros((3, 3))
    first = [(turn, axis, still) for turn, axis in zip(TURN_LEFT, AXES, strict=True)]
    second = [(turn, still, axis) for turn, axis in zip(TURN_RIGHT, AXES, strict=True)]
    return np.array([scipy.linalg.block_diag(*blocks) for blocks in first + second])


_ESSENTIAL_MATRICES = Manifold(_equations, (9, 6), _project, _generators(), dimension=5)
