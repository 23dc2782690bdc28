"""The thin cloud against the rendered room's true depth."""

import numpy as np
import pytest
from driving import film
from rigs import STEREO_RIG, filmed, walk

from simsync_ros.config import GridConfig
from simsync_ros.vision.depth.live_cloud import LiveCloud
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

CAMERA = STEREO_RIG.camera
SHAPE = CAMERA.height, CAMERA.width


def cloud_of(depth, rig_mask=None, frame_mask=None):
    frame = Frame(0, np.zeros((*SHAPE, 3), np.uint8), depth.astype(np.float32), mask=frame_mask)
    return LiveCloud(Rig(CAMERA, rig_mask), GridConfig()).points(frame)


def test_stereo_gives_the_true_depths():
    frame = next(iter(filmed(walk(), STEREO_RIG)))
    truth = next(iter(film(walk()))).depth
    points = LiveCloud(STEREO_RIG, GridConfig()).points(frame)
    x, y = CAMERA.project(points).round().astype(int).T
    assert len(points) > 500
    assert np.percentile(np.abs(points[:, 2] / truth[y, x] - 1), 80) < 0.1


def test_a_thin_pole_survives_the_thinning():
    depth = np.full(SHAPE, 3.0)
    depth[:, 100:104] = 1.0
    points = cloud_of(depth)
    assert set(points[:, 2]) == {1.0, 3.0} and len(points) < depth.size / 10
    assert np.diff(np.sort(points[points[:, 2] == 1, 1])).max() < 0.1


def test_the_robots_body_is_left_out_but_a_masked_person_is_not():
    depth = np.full(SHAPE, 3.0)
    depth[-40:], depth[:100, :100] = 0.3, 1.0
    assert set(cloud_of(depth, depth > 0.5, depth != 1)[:, 2]) == {1.0, 3.0}


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_unknown_depth_gives_no_points(value):
    assert cloud_of(np.full(SHAPE, value)).shape == (0, 3)
