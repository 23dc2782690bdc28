from dataclasses import replace

import numpy as np
import pytest
from driving import WITH_SENSOR, drive, film

from simsync_ros.io.datasets.lens_guess import UNKNOWN_LENS
from simsync_ros.mapping.camera_estimate import estimate_camera
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop, pinhole

MARGIN = 20


@pytest.mark.parametrize("reach", [0, MARGIN])
def test_a_crop_that_moves_leaves_the_focal_length_unknown(reach):
    sensor = pinhole(320, 240, 78)
    crop = replace(sensor, width=280, height=200, cx=sensor.cx - MARGIN, cy=sensor.cy - MARGIN)

    def cropped(index, frame):
        x, y = MARGIN + np.rint(reach * np.sin(index * np.array([0.5, 0.37]))).astype(int)
        window = np.s_[y : y + crop.height, x : x + crop.width]
        return replace(frame, image=frame.image[window].copy(), depth=frame.depth[window].copy())

    frames = (cropped(*entry) for entry in enumerate(film(loop(30, laps=0.25), camera=sensor)))
    result = drive(frames, override(WITH_SENSOR, UNKNOWN_LENS), crop).mapper.solve(final=True)
    estimate = estimate_camera(crop, result)
    assert result.quality.trusted == (not reach)
    if reach:
        assert estimate.focal_deviation is None
    else:
        assert estimate.camera.fx == pytest.approx(sensor.fx, rel=0.02)
