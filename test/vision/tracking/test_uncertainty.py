from covariance import share_inside
from driving import CAMERA, WITH_SENSOR, film

from simsync_ros.config import SENSOR, Config
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop


def test_most_rendered_steps_fall_inside_their_95_percent_region():
    footage = film(loop(80, laps=0.4), noise=2)
    assert share_inside(footage, CAMERA, footage.ground_truth, WITH_SENSOR) >= 0.9


def test_a_real_cameras_regions_are_neither_too_small_nor_too_large(fr1_xyz):
    sequence = open_sequence(fr1_xyz, with_depth=True)
    config = override(Config(), {"depth.source": SENSOR})
    assert 0.9 <= share_inside(sequence, sequence.camera, sequence.ground_truth, config) <= 0.99
