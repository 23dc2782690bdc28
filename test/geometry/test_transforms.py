import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, DegenerateError, Sim3, align
from simsync_ros.geometry.rotations import exp_rotation, nearest_rotation, rotation_angle

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(30, 3))
FIRST = Sim3(2.0, Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([1.0, 2, 3]))
SECOND = Sim3(0.3, Rotation.from_rotvec([2, 0.1, 0]).as_matrix(), np.array([0.0, -4, 1]))


def test_composition_applies_the_right_hand_transform_first():
    assert np.allclose((FIRST @ SECOND).apply(POINTS), FIRST.apply(SECOND.apply(POINTS)))
    assert np.allclose(FIRST.inverse().apply(FIRST.apply(POINTS)), POINTS)


@pytest.mark.parametrize("angle", [0, 1e-9, 1, np.pi - 1e-9])
def test_rotation_vectors_agree_with_scipy(angle):
    vector = angle * np.array([2, -1, 2]) / 3
    assert np.allclose(exp_rotation(vector), Rotation.from_rotvec(vector).as_matrix())
    assert rotation_angle(exp_rotation(vector)) == pytest.approx(angle, rel=1e-9)


def test_quaternions_agree_with_scipy():
    for rotation in Rotation.random(50, 0):
        assert np.allclose(Sim3(1.0, rotation.as_matrix()).quaternion, rotation.as_quat(True))


def test_the_nearest_rotation_is_never_a_reflection():
    assert np.allclose(nearest_rotation(np.diag([3.0, 2, -1])), np.eye(3))


@pytest.mark.parametrize("fixed_scale", [False, True])
def test_weighted_alignment_matches_a_numerical_minimum(fixed_scale):
    target = FIRST.apply(POINTS) + RNG.normal(0, 0.3, POINTS.shape)
    weights = RNG.uniform(0, 5, len(POINTS))

    def residuals(x):
        moved = (1 if fixed_scale else x[6]) * Rotation.from_rotvec(x[:3]).apply(POINTS) + x[3:6]
        return (np.sqrt(weights)[:, None] * (moved - target)).ravel()

    best = least_squares(residuals, [0.3, -1, 2, 0, 0, 0, 1], ftol=1e-14).cost
    found = align(POINTS, target, weights, fixed_scale=fixed_scale)
    assert weights @ ((found.apply(POINTS) - target) ** 2).sum(axis=1) == pytest.approx(2 * best)


def test_collinear_points_cannot_be_aligned():
    line = np.outer(np.arange(5), [1.0, 2, 3])
    with pytest.raises(DegenerateError, match="collinear"):
        align(line, line)


def test_a_resized_camera_keeps_the_corners_of_its_image():
    camera = Camera(640, 480, 500, 510, 300, 250)
    corners = np.array([[-0.5, -0.5], [639.5, 479.5]])
    small = camera.resized(160, 120).project(camera.rays(corners))
    assert np.allclose(small, [[-0.5, -0.5], [159.5, 119.5]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((640, 480, 0, 0, 0, 0), "not calibrated"),
        ((640, 480, 500, 500, np.nan, 240), "NaN"),
        ((640, 480, 500, 500, 320, 240, "omni"), "unknown distortion model 'omni'"),
        ((640, 480, 500, 500, 320, 240, "equidistant", (0.1,)), "takes 4"),
    ],
)
def test_a_bad_camera_names_its_fault(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Camera(*arguments)
