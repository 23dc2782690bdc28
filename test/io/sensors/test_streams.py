import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.sensors.imu import ImuStream
from simsync_ros.io.sensors.odometry import OdometryStream

MS = 10**6
AT_REST = [0, 0, 0, 0, 0, 9.8]


@pytest.fixture
def told():
    return {}


def test_each_reading_goes_to_one_frame_and_bad_ones_to_none(told):
    imu = ImuStream(told.__setitem__)
    for stamp in (0, 10, 10, 5, 20, 30, 40):
        imu.add(stamp * MS, AT_REST)
    imu.add(50 * MS, [np.nan] * 6)
    taken = [imu.take(stamp * MS, offset_ns=100 * MS) for stamp in (112, 115, 160)]
    assert [each and (each.stamps_ns // MS).tolist() for each in taken] == [
        [100, 110, 120],
        None,
        [130, 140],
    ]
    assert set(told) == {"IMU stamps", "IMU values"}


def test_an_imu_that_starts_with_zeros_is_accepted_once_they_are_past(told):
    imu = ImuStream(told.__setitem__)
    for stamp in range(500):
        imu.add(10 * stamp * MS, AT_REST if stamp > 150 else [0] * 6)
    with pytest.raises(InputError, match="size of 0"):
        imu.take(100 * MS)
    assert imu.take(4000 * MS).accelerations[-1].tolist() == AT_REST[3:]


def test_a_brief_fast_turn_is_not_taken_for_degrees(told):
    imu = ImuStream(told.__setitem__)
    for stamp in range(300):
        imu.add(10 * stamp * MS, [20 * (100 < stamp < 150), *AT_REST[1:]])
    assert imu.take(2000 * MS).rates.max() == 20 and not told


@pytest.mark.parametrize("lag", [-7, 7])
def test_another_clock_is_named_with_its_offset(told, lag):
    imu, odometry = ImuStream(told.__setitem__), OdometryStream(told.__setitem__)
    imu.add(10_000 * MS, AT_REST)
    odometry.add(10_000 * MS, Sim3())
    assert imu.take((10 + lag) * 1000 * MS) is odometry.at((10 + lag) * 1000 * MS) is None
    assert [f"{lag:+.3f} s before" in text for text in told.values()] == [True, True]


def test_odometry_is_interpolated_and_goes_on_after_a_reset(told):
    odometry = OdometryStream(told.__setitem__)
    left = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    for k in range(3):
        odometry.add(100 * k * MS, Sim3(1.0, left, np.array([5, 0.1 * k, 0])))
    for k in range(3):
        odometry.add((300 + 100 * k) * MS, Sim3(translation=np.array([0.1 * k, 0, 0])))
    assert odometry.at(150 * MS).translation == pytest.approx([5, 0.15, 0])
    assert odometry.at(450 * MS).translation == pytest.approx([5, 0.35, 0])
    assert "taken for a reset" in told["odometry jump"]
