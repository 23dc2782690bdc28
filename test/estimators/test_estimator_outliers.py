"""The three solvers under GNC and ADAPT."""

import cv2
import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.estimators import ShapeAlignment, TwoView, reject_outliers
from simsync_ros.estimators.planar_twin import twin_pose
from simsync_ros.geometry import DegenerateError, Sim3
from simsync_ros.geometry.rotations import exp_rotation, rotation_angle
from simsync_ros.robust import adapt, gnc
from simsync_ros.sim.car import car_mesh
from simsync_ros.sim.estimation import CAMERA, Scene, mesh_scene, shape_scene, two_view_scene


def mesh(outlier_rate, seed=0):
    return mesh_scene(np.random.default_rng(seed), car_mesh(), outlier_rate, 0.05), 0.17


def shape(outlier_rate, seed=0):
    return shape_scene(np.random.default_rng(seed), car_mesh()[0], outlier_rate, 2), 7.5


def views(outlier_rate, seed=0):
    scene = two_view_scene(np.random.default_rng(seed), outlier_rate, 0.5)
    return Scene(TwoView(*map(CAMERA.rays, scene.matches)), scene.truth, scene.inliers), 0.003


def assert_solved(scene, result):
    assert result.estimate.certified
    assert rotation_angle(result.estimate.pose.rotation.T @ scene.truth.rotation) < np.radians(3)
    assert scene.inliers[result.inliers].sum() >= 0.9 * scene.inliers.sum()


@pytest.mark.parametrize(("seed", "method"), list(enumerate(["gnc-tls", "gnc-gm", "adapt"])))
@pytest.mark.parametrize(("problem", "outlier_rate"), [(mesh, 0.8), (shape, 0.7), (views, 0.5)])
def test_survives_the_papers_outlier_rates(problem, outlier_rate, seed, method):
    scene, bound = problem(outlier_rate, seed)
    assert_solved(scene, reject_outliers(scene.matches, bound, method))


@pytest.mark.parametrize("method", [gnc, adapt])
@pytest.mark.parametrize(("problem", "outlier_rate"), [(mesh, 0.1), (shape, 0.3), (views, 0.01)])
def test_plugs_into_the_generic_methods(problem, outlier_rate, method):
    scene, bound = problem(outlier_rate)
    matches = scene.matches
    assert_solved(scene, method(matches.solve, matches.residuals, len(matches), bound))


def test_restarts_rescue_a_run_that_fails_as_published():
    scene, bound = views(0.5, seed=1)
    assert_solved(scene, reject_outliers(scene.matches, bound))
    with pytest.raises(DegenerateError, match="no consensus"):
        reject_outliers(scene.matches, bound, restarts=0)


def test_the_certificate_is_for_the_reported_inliers_and_weights():
    scene, bound = views(0.05)
    result = reject_outliers(scene.matches, np.linspace(bound, 2 * bound, 200), restarts=1)
    fit = result.estimate
    assert np.array_equal(np.flatnonzero(fit.weights), result.inliers)
    assert scene.matches.solve(fit.weights).cost == pytest.approx(fit.cost)


@pytest.mark.parametrize("problem", [mesh, shape, views])
def test_nothing_but_outliers_is_no_consensus(problem):
    scene, bound = problem(1.0)
    with pytest.raises(DegenerateError, match="no consensus"):
        reject_outliers(scene.matches, bound, restarts=2)


def test_the_twin_of_a_pose_explains_the_same_plane():
    rng = np.random.default_rng(0)
    pose = Sim3(1.0, exp_rotation(np.array([0.02, -0.1, 0.05])), np.array([0.8, 0, 0.6]))
    second = CAMERA.rays(rng.uniform(0, 480, (20, 2)))
    normal = np.array([0.01, 0.05, 0.2])
    first = pose.apply(second / (second @ normal)[:, None])
    homography = pose.rotation + np.outer(pose.translation, normal)
    _, rotations, translations, normals = cv2.decomposeHomographyMat(homography, np.eye(3))
    ((rotation, translation),) = [
        (r, t[:, 0] / np.linalg.norm(t))
        for r, t, n in zip(rotations, translations, normals, strict=True)
        if n[2] > 0 and not np.allclose(r, pose.rotation)
    ]
    twin = twin_pose(pose, first, second)
    assert twin.rotation == pytest.approx(rotation)
    assert twin.translation == pytest.approx(translation)


def test_a_noisy_turn_on_the_spot_gives_no_translation():
    rng = np.random.default_rng(0)
    first = CAMERA.rays(rng.uniform(0, 480, (100, 2)))
    second = first @ exp_rotation(np.array([0.02, 0.1, 0])) + rng.normal(0, 0.001, first.shape)
    second[:20] = second[19::-1]
    with pytest.raises(DegenerateError, match="rotation alone"):
        reject_outliers(TwoView(first, second), 0.003, restarts=1)


def test_a_shape_flatter_than_the_noise_is_refused():
    scene = shape_scene(np.random.default_rng(0), car_mesh()[0] * (1, 1, 0.001), 0, 2)
    with pytest.raises(DegenerateError, match="coplanar"):
        reject_outliers(scene.matches, 7.5, restarts=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "ransac"}, "ransac"),
        ({"restarts": -1}, "restarts"),
        ({"noise_bound": 0}, "bound"),
    ],
)
def test_bad_options_are_named(options, cause):
    matches = ShapeAlignment(np.eye(4, 3), np.eye(4, 2))
    with pytest.raises(InputError, match=cause):
        reject_outliers(matches, **{"noise_bound": 1.0, **options})
