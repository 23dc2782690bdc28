"""Point matches with outliers, as the GNC, TEASER and GMCR papers make them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.geometry.sim3 import Sim3

SIGMA = 0.01
_OUTLIER_RADIUS = 5.0
_CLUTTER_POINTS = 200
_OUTLIER_CLUSTERS = 5
_NEIGHBOURHOOD = 0.02  # share of the cloud


@dataclass(frozen=True, eq=False)
class SimulatedMatches:
    """Matched rows (n, 3), with the truth behind them."""

    source: Array
    target: Array
    target_from_source: Sim3
    inliers: Array  # sorted indices

    def errors(self, estimate: Sim3 | None) -> tuple[float, float]:
        """The rotation error in degrees, and the mean distance of points from their true places."""
        if estimate is None:
            return np.inf, np.inf
        truth = self.target_from_source
        angle = rotation_angle(estimate.rotation.T @ truth.rotation)
        offsets = estimate.apply(self.source) - truth.apply(self.source)
        return float(np.degrees(angle)), float(np.linalg.norm(offsets, axis=1).mean())


def in_unit_cube(points: Array) -> Array:
    """The points, moved and scaled to just fit [0, 1]^3."""
    return (points - points.min(axis=0)) / np.ptp(points, axis=0).max()


def lumpy_shape(count: int = 2000) -> Array:
    """Points on a closed surface without symmetry, in the unit cube: a stand-in for a scan."""
    rng = np.random.default_rng(0)
    directions = _directions(rng, count)
    bumps = np.exp(6 * (directions @ _directions(rng, 7).T - 1)) @ rng.uniform(0.3, 1.2, 7)
    return in_unit_cube(directions * (1 + bumps[:, None]))


def noisy_matches(
    rng: np.random.Generator,
    shape: Array,
    count: int,
    outlier_rate: float,
    *,
    fixed_scale: bool,
    outliers: str = "scattered",
) -> SimulatedMatches:
    """The setting of GNC and TEASER: Gaussian noise, and some targets replaced.

    `scattered` outliers fill a ball of radius 5, as in those papers. `mismatched` ones are other
    points of the shape, as from a descriptor, and are harder to tell from inliers.
    """
    truth = _random_transform(rng, 1.0, fixed_scale)
    source = shape[rng.choice(len(shape), count, replace=count > len(shape))]
    wrong, right = _split_outliers(rng, count, outlier_rate)
    target = truth.apply(source)
    if outliers == "scattered":
        radii = _OUTLIER_RADIUS * rng.random((len(wrong), 1)) ** (1 / 3)
        target[wrong] = radii * _directions(rng, len(wrong))
    else:
        target[wrong] = truth.apply(rng.choice(shape, len(wrong)))
    return SimulatedMatches(source, target + rng.normal(0, SIGMA, (count, 3)), truth, right)


def gmcr_matches(
    rng: np.random.Generator, shape: Array, count: int, outlier_rate: float, *, structured: bool
) -> SimulatedMatches:
    """The setting of GMCR's Sections III-A and III-B, with unknown scale.

    The target cloud has uniform noise and 200 more points on a sphere around it. A random outlier
    joins any two points. Structured outliers join the neighbourhoods of a few wrong matches, and
    the inliers beside them are off by one neighbour. The paper gives no sizes for the sphere or
    the neighbourhoods.
    """
    truth = _random_transform(rng, 1.5, fixed_scale=False)
    cloud = truth.apply(shape) + rng.uniform(-0.01, 0.01, shape.shape)
    clutter = cloud.mean(axis=0) + truth.scale * _directions(rng, _CLUTTER_POINTS)
    cloud = np.vstack([cloud, clutter])
    wrong, right = _split_outliers(rng, count, outlier_rate)
    from_rows = rng.choice(len(shape), count, replace=count > len(shape))
    to_rows = from_rows.copy()
    if structured:
        to_rows[right] = KDTree(cloud).query(cloud[to_rows[right]], k=[2])[1][:, 0]
        clusters = rng.integers(_OUTLIER_CLUSTERS, size=len(wrong))
        from_rows[wrong] = _near_random_bases(rng, shape, clusters)
        to_rows[wrong] = _near_random_bases(rng, cloud, clusters)
    else:
        to_rows[wrong] = rng.integers(len(cloud), size=len(wrong))
    return SimulatedMatches(shape[from_rows], cloud[to_rows], truth, right)


def _split_outliers(rng: np.random.Generator, count: int, rate: float) -> tuple[Array, Array]:
    """Sorted indices of a random share `rate` of `count` items, and of the others."""
    wrong, right = np.split(rng.permutation(count), [round(rate * count)])
    return np.sort(wrong), np.sort(right)


def _near_random_bases(rng: np.random.Generator, points: Array, clusters: Array) -> Array:
    size = max(round(_NEIGHBOURHOOD * len(points)), 2)
    neighbours = KDTree(points).query(rng.choice(points, _OUTLIER_CLUSTERS), k=size)[1]
    return neighbours[clusters, rng.integers(size, size=len(clusters))]


def _random_transform(rng: np.random.Generator, reach: float, fixed_scale: bool) -> Sim3:
    scale = 1.0 if fixed_scale else rng.uniform(1, 5)
    rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    return Sim3(scale, rotation, rng.uniform(-reach, reach, 3))


def _directions(rng: np.random.Generator, count: int) -> Array:
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
