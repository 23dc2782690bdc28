import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.sensors.depth import Registration
from simsync_ros.sim import room


@pytest.mark.parametrize(
    "lens", [(), ("plumb_bob", (-0.2, 0.05, 0.001, 0.0)), ("equidistant", (-0.04, 0.01, 0.0, 0.0))]
)
def test_registered_depth_is_what_the_camera_itself_would_measure(lens):
    scene, pose = room.room(), room.loop(72)[5]
    camera, sensor = Camera(160, 120, 130.0, 130.0, 81.0, 58.0, *lens), room.pinhole(320, 180)
    sensor = Camera(320, 180, 135.0, 135.0, sensor.cx, sensor.cy)
    turn = Rotation.from_rotvec([0.01, -0.02, 0.01]).as_matrix()
    camera_from_sensor = Sim3(1.0, turn, np.array([0.05, 0.01, -0.02]))
    (truth,) = room.Footage(scene, [pose], camera)
    (measured,) = room.Footage(scene, [pose @ camera_from_sensor], sensor)
    found = Registration(sensor, camera, camera_from_sensor)(measured.depth)
    errors = np.abs(found / truth.depth - 1)
    assert np.mean(errors < 0.02) > 0.95 and np.median(errors) < 0.003
