"""The renderer against geometry worked out by other means."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.sim.room import Footage, Scene, look, loop, outdoors, pinhole, room, spin, still
from simsync_ros.sim.room.scene import Face

SMALL = pinhole(160, 120)
LENSES = [
    SMALL,
    replace(SMALL, distortion=(-0.2, 0.05, 0.002, -0.003, 0.0)),
    replace(SMALL, model="rational_polynomial", distortion=(0.3, 0.1, 0, 0, 0, 0.5, 0.1, 0)),
    replace(pinhole(160, 120, 85), model="equidistant", distortion=(0.03, -0.01, 0.0, 0.0)),
]


@pytest.fixture(scope="module")
def scene():
    return room()


def wall(texture, distance=3.0, size=20.0):
    """A square across the x axis, seen from the origin."""
    corner = np.array([distance, size / 2, size / 2])
    return Face(corner, np.array([0, -size, 0]), np.array([0, 0, -size]), texture)


def plain(value):
    return np.full((2, 2, 3), value, np.uint8)


def gray(image):
    return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(float)


def opencv_pixel(camera, point):
    project = cv2.fisheye.projectPoints if camera.model == "equidistant" else cv2.projectPoints
    distortion = np.array(camera.distortion or (0.0,) * 4)
    return project(point[None, None], np.zeros(3), np.zeros(3), camera.matrix, distortion)[
        0
    ].ravel()


def test_depth_is_that_of_the_plane_equation():
    pose = look((0.3, -0.2, 0.5), 20, -10, 5)
    _, depth = Scene([wall(plain(99))]).render(SMALL, pose)
    pixels = np.dstack(np.indices(depth.shape)[::-1])
    points = pose.apply(SMALL.rays(pixels) * depth[..., None])
    np.testing.assert_allclose(points[..., 0], 3.0, atol=1e-5)


@pytest.mark.parametrize("camera", LENSES, ids=["pinhole", "plumb_bob", "rational", "fisheye"])
def test_a_spot_appears_where_opencv_projects_it(camera):
    texture = np.zeros((601, 601, 3), np.uint8)
    cv2.circle(texture, (410, 220), 6, (255, 255, 255), cv2.FILLED)
    spot, pose = np.array([3.0, 3 - 4.1, 3 - 2.2]), look((0, 0.1, 0), 2, -1, 3)
    image, _ = Scene([wall(texture, size=6.0), wall(plain(0), 4.0, 100.0)]).render(camera, pose)
    moments = cv2.moments(gray(image))
    centre = np.array([moments["m10"], moments["m01"]]) / moments["m00"]
    np.testing.assert_allclose(centre, opencv_pixel(camera, pose.inverse().apply(spot)), atol=0.1)


def test_the_nearer_face_hides_the_farther_and_its_edge_is_blended():
    faces = [wall(plain(0)), wall(plain(240), 2.0, 1.0), wall(plain(0), 5.0)]
    image, depth = Scene(faces).render(SMALL, look((0, 0, 0), 0, roll_deg=10))
    assert depth[60, 80] == pytest.approx(2.0)
    assert depth[0, 0] == pytest.approx(3.0)
    assert gray(image).sum() / 240 == pytest.approx((SMALL.fx / 2) ** 2, rel=0.01)
    assert ((gray(image) > 40) & (gray(image) < 200)).sum() > 100


def test_a_pattern_finer_than_a_pixel_is_grey_and_not_moire():
    checks = np.dstack([(np.indices((1500, 1500)).sum(axis=0) % 2 * 254).astype(np.uint8)] * 3)
    image, depth = Scene([wall(checks, size=6.0)]).render(SMALL, look((0, 0, 0), 25))
    inside = cv2.erode((depth > 0).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    assert np.abs(image[inside].astype(int) - 127).max() <= 3


def test_two_views_agree_through_their_depth_and_poses(scene):
    camera, (first, second) = pinhole(320, 240), loop(2, laps=0.02)
    (image, depth), (other, _) = scene.render(camera, first), scene.render(camera, second)
    points = camera.rays(np.dstack(np.indices(depth.shape)[::-1])) * depth[..., None]
    pixels = camera.project((second.inverse() @ first).apply(points)).astype(np.float32)

    def mismatch(shift):
        warped = cv2.remap(other, pixels + np.float32(shift), None, cv2.INTER_CUBIC)
        return np.median(np.abs(gray(warped) - gray(image))[40:-40, 60:-60])

    assert mismatch((0, 0)) <= 2
    assert all(mismatch(s) > mismatch((0, 0)) for s in ((0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5)))


def test_the_room_is_closed_and_the_paths_keep_clear_of_its_furniture(scene):
    for pose in loop(24, laps=3.1, heading_deg=0) + loop(12) + spin(6):
        assert scene.render(pinhole(64, 48, 110), pose)[1].min() > 0.3


def test_a_seed_fixes_the_room_and_low_contrast_changes_only_its_looks(scene):
    (pose,) = still(1)
    image, depth = scene.render(SMALL, pose)
    np.testing.assert_array_equal(room(0).render(SMALL, pose)[0], image)
    faint, faint_depth = room(0, contrast=0.1).render(SMALL, pose)
    np.testing.assert_array_equal(faint_depth, depth)
    detail = [np.median(np.abs(cv2.Laplacian(gray(i), cv2.CV_64F))) for i in (faint, image)]
    assert detail[0] < detail[1] / 4


def test_opposite_walls_match_only_where_they_hold_twin_pictures(scene):
    def matches(scene):
        views = [scene.render(pinhole(320, 240), look((0, 0, 1.4), yaw))[0] for yaw in (0, 180)]
        found = [cv2.SIFT_create().detectAndCompute(view, None)[1] for view in views]
        assert min(map(len, found)) > 200
        pairs = cv2.BFMatcher().knnMatch(*found, k=2)
        return sum(best.distance < 0.6 * second.distance for best, second in pairs)

    assert matches(scene) < 20
    assert matches(room(1, twin_pictures=True)) > 200


def test_outdoors_has_near_ground_far_ground_and_sky():
    _, depth = outdoors().render(pinhole(320, 240), look((0, 0, 1.4), 0))
    assert (depth[0] == 0).any()
    assert depth[-1].max() < 4
    assert depth.max() > 60


def test_a_lap_closes_and_a_spin_hardly_moves():
    start, half, end = loop(3, laps=1)
    assert np.linalg.norm(half.translation - start.translation) > 2
    assert 0.001 < np.linalg.norm(end.translation - start.translation) < 0.15
    start, half, _ = spin(3, laps=1)
    assert np.linalg.norm(half.translation - start.translation) < 0.05
    assert np.degrees(rotation_angle(start.rotation.T @ half.rotation)) > 170


def test_blur_smears_along_the_motion_and_noise_has_its_deviation(scene):
    sharp = Footage(scene, [look((0, 0, 1.4), yaw) for yaw in (0, 4)], SMALL)
    image = gray(sharp[1].image)
    width = round(SMALL.fx * np.radians(4))
    blurred = gray(replace(sharp, blur=1.0)[1].image)
    assert np.abs(blurred - cv2.blur(image, (width, 1)))[:, 50:110].mean() < 1.5
    assert np.abs(blurred - image).mean() > 4
    noisy = replace(sharp, noise=3.0)
    assert np.std(noisy[1].image - sharp[1].image.astype(float)) == pytest.approx(3, rel=0.1)
    np.testing.assert_array_equal(noisy[1].image, noisy[-1].image)


def test_a_written_folder_reads_back(scene, tmp_path):
    footage = Footage(scene, loop(4, laps=0.1), LENSES[1])
    sequence = open_sequence(footage.write_tum(tmp_path / "room"), with_depth=True)
    np.testing.assert_allclose(sequence.camera.matrix, footage.camera.matrix)
    assert sequence.camera.distortion == footage.camera.distortion
    np.testing.assert_allclose(
        sequence.ground_truth.positions, footage.ground_truth.positions, 1e-6, 1e-8
    )
    for read, rendered in zip(sequence, footage, strict=True):
        assert read.stamp_ns == rendered.stamp_ns
        assert np.abs(gray(read.image) - gray(rendered.image)).mean() < 3
        np.testing.assert_allclose(read.depth, rendered.depth, atol=2e-4)
