from dataclasses import replace

import cv2
import numpy as np
import pytest
from cases import Case, changed
from driving import CAMERA, MONOCULAR, WITH_SENSOR, errors, film, scene

from simsync_ros.frontend.tracker import Tracker
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import look, loop, outdoors, still
from simsync_ros.vision.preprocessing.masks import FixedRegions, allowed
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


def test_a_camera_that_stands_still_masks_nothing_but_the_thing_that_passes():
    tracker, passer = Tracker(CAMERA, WITH_SENSOR), film(ARC)[30].image[:, :100]
    for k, frame in enumerate(film(still(40))):
        image = frame.image.copy()
        image[:, 5 * k : 5 * k + 100] = passer
        tracking = tracker.track(replace(frame, image=image))
        assert not tracking.notice
        if tracking.candidate is not None and tracking.candidate.mask is not None:
            hidden = np.flatnonzero(~tracking.candidate.mask.all(axis=0))
            assert hidden.min() > 5 * k - 40 and hidden.max() < 5 * k + 140
        assert tracking.frame is not None


def burnt_in(footage, change):
    return changed(Case(footage, len(footage), footage.camera, None, {}), change).frames


def masks(frames, poses):
    regions = FixedRegions()
    for frame, pose in zip(frames, poses, strict=True):
        regions.update(cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY), pose.rotation)
        yield np.ones(frame.image.shape[:2], bool) if regions.mask is None else regions.mask


def test_outlined_text_with_a_clock_stays_out_of_the_map_and_is_told_of_once(caplog):
    footage = film(ARC, scene(0, contrast=0.25))
    run = map_frames(burnt_in(footage, "text=3"), CAMERA, MONOCULAR)
    result, ink = run.result, (next(burnt_in(footage, "text=3")).image != footage[0].image).any(2)
    for vertex in run.mapper.state.main_segment()[1:]:
        assert allowed(ink, vertex.keyframe.points).mean() < 0.02
    assert len(result.frame_stamps_ns) == len(footage) and result.quality.trusted
    assert errors(result, footage.ground_truth).ate < 0.01
    assert caplog.text.count("stays fixed while the scene moves") == 1


def test_text_is_masked_from_the_first_motion_and_released_when_it_goes():
    plain = list(film(ARC[:27]))
    written = list(burnt_in(film(ARC[:9]), "text=2"))
    found = list(masks(written + plain[9:], ARC[:27]))
    ink = (written[1].image != plain[1].image).any(axis=2)
    assert found[1][ink].mean() < 0.05 and found[1].mean() > 0.6
    assert found[-1].all()


def test_text_that_comes_later_is_masked_once_it_has_outlasted_a_turn():
    plain, written = list(film(ARC)), list(burnt_in(film(ARC), "text=2"))
    *_, last = masks(plain[:12] + written[12:], ARC)
    assert last[(written[-1].image != plain[-1].image).any(axis=2)].mean() < 0.05


def test_a_skyline_is_no_overlay_on_a_straight_drive_that_rocks_by_half_a_pixel():
    poses = [look((0.1 * k, 0, 1.4), 0, -10 + 0.1 * np.sin(k)) for k in range(24)]
    assert min(mask.mean() for mask in list(masks(film(poses, outdoors()), poses))[6:]) > 0.97
