from covariance import shares_inside
from driving import CAMERA, WITH_SENSOR, film

from simsync_ros.config import SENSOR, Config
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop
from simsync_ros.vision.sensors import Rig


def test_most_rendered_twists_fall_inside_their_95_percent_region():
    footage = film(loop(50, laps=0.25), noise=2)
    assert shares_inside(footage, Rig(CAMERA), footage.ground_truth, WITH_SENSOR).min() >= 0.9


def test_a_real_cameras_regions_are_neither_too_small_nor_too_large(fr1_xyz):
    sequence = open_sequence(fr1_xyz, with_depth=True, max_frames=400)
    config = override(Config(), {"depth.source": SENSOR})
    shares = shares_inside(sequence, sequence.rig, sequence.ground_truth, config)
    assert shares.min() >= 0.9 and shares.min() <= 0.995
