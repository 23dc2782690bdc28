"""Choosing between the two poses that a nearly flat view allows."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.tracking.pose import fit_pose
from simsync_ros.vision.tracking.two_view import in_depth_order
from simsync_ros.vision.tracking.views import Landmarks, Sightings

CAMERA = Camera(640, 480, 600.0, 600.0, 320.0, 240.0)
AHEAD = Sim3(1.0, np.eye(3), np.array([0, 0, -0.02]))
# For a wall at 45 degrees, a step towards it and a turn give the same flow as the step ahead.
TWIN = Sim3(1.0, cv2.Rodrigues(np.array([0, 0.02, 0]))[0], np.array([-0.02, 0, -0.02]))


def wall(seed):
    random = np.random.default_rng(seed)
    pixels = random.uniform((0, 0), (640, 480), (300, 2))
    rays = CAMERA.rays(pixels)
    inverse_depths = 1 + rays[:, 0]
    seen = CAMERA.project(AHEAD.apply(rays / inverse_depths[:, None]))
    seen += random.normal(0, 0.2, seen.shape)
    sightings = Sightings(np.arange(300), seen, np.tile([4.0, 0, 4.0], (300, 1)))
    predicted = inverse_depths * random.uniform(0.9, 1.1, 300)
    return Landmarks(CAMERA, pixels, predicted, np.full(300, 0.8), np.zeros((300, 2))), sightings


def sideways(fit):
    step = fit.target_from_host.translation
    return abs(step[0]) / np.linalg.norm(step)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("start", [AHEAD, TWIN])
def test_the_order_of_depths_tells_a_step_ahead_from_its_planar_twin(seed, start):
    landmarks, sightings = wall(seed)
    fit = fit_pose(landmarks, sightings, CAMERA, start, hold=False)
    assert (sideways(fit) > 0.4) == (start is TWIN)
    assert sideways(in_depth_order(landmarks, sightings, CAMERA, fit)) < 0.2


def test_depths_that_are_all_alike_choose_nothing():
    landmarks, sightings = wall(0)
    landmarks = replace(landmarks, inverse_depths=np.ones(300))
    fit = fit_pose(landmarks, sightings, CAMERA, TWIN, hold=False)
    assert in_depth_order(landmarks, sightings, CAMERA, fit) is fit
