"""Where parallax is scarce: turning on the spot, and driving before far scenery."""

from dataclasses import replace

import pytest
from driving import CAMERA, MONOCULAR, errors, film

from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import bend, look_around, pinhole, ramp
from simsync_ros.vision.calibration import READOUT


def test_a_rolling_shutter_does_not_bend_the_steps_of_a_camera_that_turns_on_the_spot():
    footage = film(look_around(100, seed=3), readout=0.9)
    run = map_frames(footage, CAMERA, MONOCULAR)
    assert errors(run.result, footage.ground_truth).ate < 0.013
    readout_s = run.mapper.state.main_segment()[0].calibration[READOUT]
    assert readout_s == pytest.approx(0.9 / 30, rel=0.1)


def test_a_guard_rail_and_bare_asphalt_do_not_lead_a_drive_round_a_bend_astray():
    camera = pinhole(1000, 304, 82)
    footage = film(bend(40), ramp(1), camera, fps=10)
    config = replace(MONOCULAR, tracking=replace(MONOCULAR.tracking, points=400))
    assert errors(map_frames(footage, camera, config).result, footage.ground_truth).ate < 0.3
