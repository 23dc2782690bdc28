from dataclasses import replace

import cv2
import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, errors, film, scene

from simsync_ros.frontend.tracker import Tracker
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import look, loop, still
from simsync_ros.vision.sensors import Rig

ARC = loop(40, laps=0.3)
BODY, ARM = np.s_[170:, :], np.s_[60:130, 120:190]


def carrying(frames, window):
    part = scene(3).render(CAMERA, look((0, 0, 1.4), 100, -20))[0][window]
    part = cv2.addWeighted(part, 2, part, 0, -100)
    for frame in frames:
        image, depth = frame.image.copy(), frame.depth.copy()
        image[window], depth[window] = part, 0.4
        yield replace(frame, image=image, depth=depth)


@pytest.mark.parametrize("config", [WITH_SENSOR, MONOCULAR], ids=["sensor", "monocular"])
@pytest.mark.parametrize("window", [BODY, ARM], ids=["body", "arm"])
def test_what_moves_with_the_camera_is_ignored_and_told_of_once(config, window, caplog):
    footage = film(ARC + ARC[::-1][:25])
    result = map_frames(carrying(footage, window), CAMERA, config).result
    assert len(result.frame_stamps_ns) == len(footage)
    assert errors(result, footage.ground_truth).ate < 0.01
    assert caplog.text.count("stays fixed while the scene moves") == 1


def test_a_given_mask_keeps_its_region_out_of_points_features_and_cloud():
    mask = np.ones((240, 320), bool)
    mask[BODY] = False
    run = map_frames(carrying(film(ARC[:20]), BODY), Rig(CAMERA, mask), WITH_SENSOR)
    for keyframe in (vertex.keyframe for vertex in run.mapper.state.graph.vertices.values()):
        assert keyframe.points[:, 1].max() < 170 and keyframe.features.pixels[:, 1].max() < 175
        assert np.nanmax(keyframe.inverse_depth_map) < 1 / 0.5
    assert np.linalg.norm(run.cloud.points, axis=1).min() > 0.8


def test_a_camera_that_stands_still_masks_nothing_while_something_passes():
    tracker, passer = Tracker(CAMERA, WITH_SENSOR), film(ARC)[30].image[:, :100]
    for k, frame in enumerate(film(still(40))):
        image = frame.image.copy()
        image[:, 5 * k : 5 * k + 100] = passer
        tracking = tracker.track(replace(frame, image=image))
        assert not tracking.notice
        assert tracking.candidate is None or tracking.candidate.mask is None
        assert tracking.frame is not None
