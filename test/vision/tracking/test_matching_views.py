from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import CAMERA, WITH_SENSOR, scene

from simsync_ros.errors import InputError
from simsync_ros.frontend.images.references import measured_landmarks
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.parameters import override
from simsync_ros.sim.room import look
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.features.matching import locate
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import NO_KEYFRAME, KeyframeCandidate
from simsync_ros.vision.tracking.patches import align_patches, build_pyramid
from simsync_ros.vision.tracking.search import search
from simsync_ros.vision.tracking.views import Picture, _predict

HOST, TARGET = look((0, 0, 1.4), 20, -15), look((0.1, 0.3, 1.5), 8, -12, 10)
TARGET_FROM_HOST = TARGET.inverse() @ HOST


def view(pose, camera=CAMERA):
    image, depth = scene().render(camera, pose)
    return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), depth


def off_by(pose):
    gap = pose.inverse() @ TARGET_FROM_HOST
    return np.degrees(rotation_angle(gap.rotation)), np.linalg.norm(gap.translation)


def test_patches_are_found_under_a_warp_and_a_change_of_exposure():
    gray, _ = view(HOST)
    affine = cv2.getRotationMatrix2D((160, 120), 25, 1.2)
    warped = (0.5 * cv2.warpAffine(gray, affine, (320, 240)) + 60).astype(np.uint8)
    points = choose_points(gray, 300).astype(float)
    points = points[np.linalg.norm(points - (160, 120), axis=1) < 80]
    expected = points @ affine[:, :2].T + affine[:, 2]
    warps = np.tile(np.linalg.inv(affine[:, :2]), (len(points), 1, 1))
    correlations, pixels, _ = align_patches(
        build_pyramid(gray), build_pyramid(warped), points, expected + 4, warps, 2, 0
    )
    found = correlations > 0
    assert found.mean() > 0.9
    assert np.median(np.linalg.norm(pixels - expected, axis=1)[found]) < 0.15


def test_a_patch_on_a_contour_is_firm_across_it_only():
    gray = np.full((120, 160), 50, np.uint8)
    gray[:, 80:] = 200
    pyramid, point = build_pyramid(gray), np.array([[80.0, 60.0]])
    found, pixels, whitening = align_patches(
        pyramid, pyramid, point, point + 1.5, np.eye(2)[None], 1, 0
    )
    assert found[0]
    assert np.allclose(pixels[0], (80, 61.5), atol=0.05)
    assert whitening[0, 0] > 10 * whitening[0, 2]


def test_a_rough_guess_is_polished_to_the_true_pose_despite_wrong_depths():
    (gray, depth), (other, _) = view(HOST), view(TARGET)
    exact = measured_landmarks(CAMERA, choose_points(gray, 300), depth)
    noise = np.random.default_rng(0).normal(1, 0.1, len(exact.pixels))
    landmarks = replace(
        exact, inverse_depths=noise * exact.inverse_depths, deviations=0.1 * exact.inverse_depths
    )
    guess = Sim3(1.0, cv2.Rodrigues(np.array([0.02, -0.02, 0]))[0]) @ TARGET_FROM_HOST
    found = search(landmarks, build_pyramid(gray), Picture(CAMERA, build_pyramid(other)), guess)
    degrees, metres = off_by(found.fit.target_from_host)
    assert found.convincing
    assert degrees < 0.2
    assert metres < 0.015


def test_many_points_need_no_other_kernel_than_the_few_of_the_warm_up():
    gray, depth = view(HOST)
    pixels = np.mgrid[20:300:10, 20:220:10].reshape(2, -1).T.astype(float)
    pyramid = build_pyramid(gray)
    search(measured_landmarks(CAMERA, pixels, depth), pyramid, Picture(CAMERA, pyramid), Sim3())
    assert {signature[-1].layout for signature in _predict.signatures} == {"C"}


def test_an_unrelated_view_is_not_convincing():
    (gray, depth), (other, _) = view(HOST), view(look((0, 0, 1.4), 200, -15))
    landmarks = measured_landmarks(CAMERA, choose_points(gray, 300), depth)
    picture = Picture(CAMERA, build_pyramid(other))
    assert not search(landmarks, build_pyramid(gray), picture, Sim3()).convincing


@pytest.mark.parametrize("source", ["sift", "orb", "models/xfeat.onnx"])
def test_descriptors_give_a_pose_without_a_guess(source, shared):
    source = str(shared(source)) if "/" in source else source
    extract = make_extractor(override(WITH_SENSOR, {"features.source": source}))
    (gray, depth), (other, _) = view(HOST), view(TARGET)

    def depths_at(pixels):
        return depth_maps.sample(depth_maps.invert(depth), CAMERA, pixels)

    degrees, metres = off_by(locate(extract(gray), CAMERA, depths_at, extract(other), CAMERA, 0))
    assert degrees < 1
    assert metres < 0.05
    assert locate(extract(gray), CAMERA, depths_at, extract(0 * gray), CAMERA, 0) is None


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("plumb_bob", (0.25, -0.3, 0.002, -0.003, 0.1)),
        ("rational_polynomial", (0.3, -0.1, 0, 0, 0.01, 0.6, -0.05, 0.01)),
        ("equidistant", (0.05, -0.02, 0.01, 0)),
    ],
)
def test_a_rectified_image_is_what_its_pinhole_would_have_seen(model, distortion):
    lens = replace(CAMERA.resized(480, 360), model=model, distortion=distortion)
    rectifier = Rectifier(lens, 320)
    (gray, depth), (expected, expected_depth) = view(HOST, lens), view(HOST, rectifier.camera)
    assert np.abs(rectifier.image(gray) - expected.astype(float)).mean() < 5
    assert np.median(np.abs(rectifier.depth(depth) - expected_depth)) < 0.005


def test_an_image_of_another_size_is_refused():
    with pytest.raises(InputError, match="is 100x80, but the calibration is for 320x240"):
        Rectifier(CAMERA, 640).image(np.zeros((80, 100), np.uint8))


def test_keypoints_on_depth_jumps_and_in_holes_get_no_depth():
    depth = np.full((240, 320), 2, np.float32)
    depth[:, 160:], depth[:60] = 4, 0
    points = np.array([[80.5, 150], [159.5, 150], [240, 150], [80, 20]], np.float32)
    image = np.zeros((240, 320, 3), np.uint8)
    candidate = KeyframeCandidate(0, 0, NO_KEYFRAME, Sim3(), CAMERA, image, depth, points)
    found = KeyframeBuilder(WITH_SENSOR).build(candidate).inverse_depths
    assert np.allclose(found, [0.5, np.nan, 0.25, np.nan], equal_nan=True)
