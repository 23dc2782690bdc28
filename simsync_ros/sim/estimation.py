"""Random problems for the non-minimal solvers, set up as in the GNC and ADAPT papers."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.estimators import MeshRegistration, ShapeAlignment, WeakPerspective
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.geometry.rotations import exp_rotation

_Matches = TypeVar("_Matches")
_Truth = TypeVar("_Truth")

CAMERA = Camera(640, 480, 500.0, 500.0, 319.5, 239.5)
_BASELINES = (0.5, 1.5)
_DEPTHS = (2.0, 8.0)
_MAX_TURN = np.radians(20)
_PIXELS_PER_METRE = (60.0, 120.0)


@dataclass(frozen=True, eq=False)
class Scene(Generic[_Matches, _Truth]):
    """Matches, the estimate that they should give, and which of them (n,) are right."""

    matches: _Matches
    truth: _Truth
    inliers: Array


def mesh_scene(
    rng: np.random.Generator,
    mesh: tuple[Array, Array],
    outlier_rate: float,
    noise: float,
    counts: tuple[int, int, int] = (40, 80, 80),
) -> Scene[MeshRegistration, Sim3]:
    """Moved, noisy points from a mesh's vertices, edges and faces; `counts` says how many of each.

    An outlier is a point of the mesh too, matched to another primitive of the same kind.
    """
    kinds = np.repeat(["point", "line", "plane"], counts)
    points, targets, directions = _sample_primitives(rng, mesh, kinds)
    inliers = _choose_inliers(rng, len(kinds), outlier_rate)
    points[~inliers] = _sample_primitives(rng, mesh, kinds)[0][~inliers]
    truth = Sim3.from_quaternion(rng.normal(size=4), rng.uniform(-5, 5, 3))
    points = truth.inverse().apply(points) + rng.normal(0, noise, points.shape)
    return Scene(MeshRegistration(points, targets, directions, kinds.tolist()), truth, inliers)


def shape_scene(
    rng: np.random.Generator, vertices: Array, outlier_rate: float, noise: float, count: int = 60
) -> Scene[ShapeAlignment, WeakPerspective]:
    """`count` vertices seen from a random side. An outlier gets another vertex's feature."""
    points = vertices[rng.choice(len(vertices), min(count, len(vertices)), replace=False)]
    rotation = Sim3.from_quaternion(rng.normal(size=4), np.zeros(3)).rotation
    truth = WeakPerspective(rng.uniform(*_PIXELS_PER_METRE), rotation, _random_pixels(rng, 1)[0])
    inliers = _choose_inliers(rng, len(points), outlier_rate)
    shifts = np.where(inliers, 0, rng.integers(1, len(points), len(points)))
    seen = points[(np.arange(len(points)) + shifts) % len(points)]
    features = truth.project(seen) + rng.normal(0, noise, (len(points), 2))
    return Scene(ShapeAlignment(points, features), truth, inliers)


def two_view_scene(
    rng: np.random.Generator, outlier_rate: float, noise: float, count: int = 200
) -> Scene[tuple[Array, Array], Sim3]:
    """Pixels (count, 2) of random points in two views of CAMERA, and `first_from_second`.

    An outlier's second pixel lies anywhere in the image.
    """
    turn = _random_direction(rng) * rng.uniform(0, _MAX_TURN)
    truth = Sim3(1.0, exp_rotation(turn), _random_direction(rng) * rng.uniform(*_BASELINES))
    pairs = np.empty((0, 4))
    while len(pairs) < count:
        first = _random_pixels(rng, count)
        points = truth.inverse().apply(CAMERA.rays(first) * rng.uniform(*_DEPTHS, (count, 1)))
        second = CAMERA.project(points)
        visible = ((second >= 0) & (second < (CAMERA.width, CAMERA.height))).all(axis=1)
        pairs = np.vstack([pairs, np.hstack([first, second])[visible]])
    pairs = pairs[:count] + rng.normal(0, noise, (count, 4))
    inliers = _choose_inliers(rng, count, outlier_rate)
    pairs[~inliers, 2:] = _random_pixels(rng, int(np.sum(~inliers)))
    return Scene((pairs[:, :2], pairs[:, 2:]), truth, inliers)


def _sample_primitives(
    rng: np.random.Generator, mesh: tuple[Array, Array], kinds: Array
) -> tuple[Array, Array, Array]:
    """For each kind, a point on a random primitive, a corner of that, and its direction."""
    vertices, triangles = mesh
    corners = vertices[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    faces = rng.choice(len(triangles), len(kinds), p=areas / areas.sum())
    order = (rng.integers(3, size=(len(kinds), 1)) + np.arange(3)) % 3
    corners = corners[faces[:, None], order]
    on_plane = kinds == "plane"
    used = np.column_stack([np.ones(len(kinds)), kinds != "point", on_plane])
    shares = used * rng.exponential(size=used.shape)
    points = np.einsum("nc,nci->ni", shares / shares.sum(axis=1, keepdims=True), corners)
    directions = np.where(on_plane[:, None], normals[faces], corners[:, 1] - corners[:, 0])
    return points, corners[:, 0], directions


def _choose_inliers(rng: np.random.Generator, count: int, outlier_rate: float) -> Array:
    return rng.permutation(count) >= round(outlier_rate * count)


def _random_pixels(rng: np.random.Generator, count: int) -> Array:
    return rng.uniform(0, (CAMERA.width, CAMERA.height), (count, 2))


def _random_direction(rng: np.random.Generator) -> Array:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)
