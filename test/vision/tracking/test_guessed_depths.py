"""Which matches `follow` lets through when their depths cannot check them."""

import cv2
import numpy as np
from driving import CAMERA

from simsync_ros.geometry import Sim3
from simsync_ros.vision.tracking.patches import build_pyramid
from simsync_ros.vision.tracking.views import Landmarks, Picture, follow

STEP = Sim3(translation=np.array([8 / CAMERA.fx, 0, 0]))  # moves a wall at depth 1 by 8 px
POINTS = np.mgrid[20:300:14, 20:225:14].reshape(2, -1).T.astype(float)
LOW = POINTS[:, 1] > 180


def texture(seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(240, 320)), (0, 0), 2)
    return 128 + 30 * noise / noise.std()


def followed(host, target, deviation, among=None):
    """Which points are found, and how many count as visible."""
    count = len(POINTS)
    landmarks = Landmarks(CAMERA, POINTS, np.ones(count), np.full(count, deviation), 0 * POINTS)
    host, target = (
        build_pyramid(image.clip(0, 255).astype(np.uint8))
        for image in (host, np.roll(target, 8, 1))
    )
    seen, visible = follow(landmarks, host, Picture(CAMERA, target), STEP, (1, 0), among)
    return np.isin(np.arange(count), seen.indices), visible


def test_a_poor_likeness_needs_a_known_depth_unless_all_are_as_poor():
    host = texture(0)
    poor = 0.75 * host + 0.6 * texture(1) - 45
    mixed = np.vstack([host[:172], poor[172:]])
    known, guessed = (followed(host, mixed, deviation)[0] for deviation in (0.02, 0.8))
    assert guessed[~LOW].mean() > 0.9 and guessed[LOW].sum() < 0.5 * known[LOW].sum()
    assert followed(host, poor, 0.8)[0].sum() == followed(host, poor, 0.02)[0].sum()


def test_a_contour_of_guessed_depth_is_used_only_where_corners_are_scarce():
    image = texture(0)
    image[172:] = 128 + 80 * np.sin(np.arange(172, 240) / 2)[:, None]
    assert followed(image, image, 0.02)[0][LOW].all()
    found, visible = followed(image, image, 0.8)
    assert not found[LOW].any() and found.sum() > 0.95 * visible
    assert followed(image, image, 0.8, np.flatnonzero(LOW))[0][LOW].all()
