from dataclasses import replace

import numpy as np
import pytest
from rigs import STEREO_RIG, WITH_STEREO, filmed, mapped, rigid_error_and_scale, walk

from simsync_ros.errors import InputError
from simsync_ros.frontend.tracker import Tracker
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.sensors import RightCamera


def test_a_raw_pair_gives_subpixel_disparities_and_dense_depth():
    footage = filmed(walk(1), STEREO_RIG)
    candidate = Tracker(STEREO_RIG, WITH_STEREO).track(next(iter(footage))).candidate
    keyframe, camera = KeyframeBuilder(WITH_STEREO).build(candidate), STEREO_RIG.camera
    truth = depth_maps.invert(footage.footage[0].depth)
    errors_px = (
        camera.fx
        * 0.15
        * (keyframe.inverse_depths - depth_maps.sample(truth, camera, keyframe.points))
    )
    assert np.isfinite(errors_px).mean() > 0.6
    assert np.nanmedian(np.abs(errors_px)) < 0.15
    ratios = keyframe.inverse_depth_map / depth_maps.shrink(truth, camera)
    assert np.isfinite(ratios).mean() > 0.6
    assert np.nanmedian(np.abs(ratios - 1)) < 0.03


def test_the_map_is_in_metres_without_a_network():
    footage = filmed(walk(20, 0.12), STEREO_RIG)
    frames = (replace(f, right=None) if k % 4 == 2 else f for k, f in enumerate(footage))
    _, result = mapped(frames, STEREO_RIG, WITH_STEREO)
    error, scale = rigid_error_and_scale(result, footage.footage.ground_truth)
    assert result.metric and result.certificate.certified and result.quality.trusted
    assert error < 0.006 and abs(scale - 1) < result.scale_deviation < 0.03


@pytest.mark.parametrize("centre", [{}, {"cx": 172.0, "cy": 124.0}], ids=["rectified", "raw"])
def test_swapped_or_equal_images_are_refused(centre):
    beside = replace(STEREO_RIG.right.left_from_right, rotation=np.eye(3))
    rig = replace(STEREO_RIG, right=RightCamera(replace(STEREO_RIG.camera, **centre), beside))
    frame = next(iter(filmed(walk(1), rig)))
    with pytest.raises(InputError, match="swapped"):
        Tracker(rig, WITH_STEREO).track(replace(frame, image=frame.right, right=frame.image))
    with pytest.raises(InputError, match="are the same"):
        Tracker(rig, WITH_STEREO).track(replace(frame, right=frame.image))


@pytest.mark.parametrize("rows", [2, 8])
def test_rows_that_do_not_line_up_are_named(rows):
    frames = (
        replace(f, right=np.roll(f.right, rows, 0)) for f in filmed(walk(10, 0.06), STEREO_RIG)
    )
    try:
        said = " ".join(mapped(frames, STEREO_RIG, WITH_STEREO)[1].quality.reasons)
    except InputError as error:
        said = str(error)
    assert "rows of the stereo images miss each other" in said
