import numpy as np
import pytest
from bag_writer import STAMPS, Bag
from recordings import BODY_FROM_LEFT, CAMERA

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.sequences import open_sequence, own_depth_source

TIMES = range(STAMPS[0] - 45_000_000, STAMPS[-1] + 50_000_000, 10_000_000)


def shifted(*shift):
    return Sim3(translation=np.array(shift, float))


def pair(kind="mcap", **right):
    return Bag(kind).camera("/left").camera("/right", frame="right", first=6, **right)


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
@pytest.mark.parametrize("source", ["P", "TF"])
def test_a_pair_is_found_by_its_names_with_the_baseline_in_p_or_in_tf(tmp_path, kind, source):
    bag = pair(kind, lag=2_000_000, baseline=0.12 * (source == "P"))
    if source == "TF":
        bag.tf("rig", "optical", shifted(-0.05, 0, 0))
        bag.tf("/rig", "/right", shifted(0.07, 0, 0), topic="/tf")
    path = bag.write(tmp_path / "walk")
    sequence = open_sequence(path, with_stereo=True)
    assert own_depth_source(path) == "stereo" and sequence.rig.right.camera == CAMERA
    assert sequence.rig.right.left_from_right.translation == pytest.approx([0.12, 0, 0])
    found = [(frame.image[0, 0, 0], frame.right[0, 0, 0]) for frame in sequence]
    assert found == [(20 * k, 20 * k + 120) for k in range(6)]
    assert next(iter(open_sequence(path))).image[0, 0, 0] == 0


def test_a_pair_without_a_baseline_is_no_default_and_a_swapped_one_is_named(tmp_path):
    path = pair().write(tmp_path / "apart")
    assert own_depth_source(path) is None
    with pytest.raises(InputError, match="stereo needs the right camera and its baseline"):
        open_sequence(path, with_stereo=True)
    path = pair(baseline=0.1).write(tmp_path / "walk")
    with pytest.raises(InputError, match="swapped"):
        open_sequence(path, with_stereo=True, image_topic="/right/image", right_topic="/left/image")


def test_an_imu_without_an_orientation_is_placed_by_tf(tmp_path, caplog):
    bag = Bag("mcap").camera()
    for stamp in [*TIMES[:10], *TIMES[18:]]:
        bag.imu("/imu/data_raw", stamp, (0.1, 0.2, 0.3), (0, 0, 9.8))
        bag.imu("/gyro", stamp, (0.1, 0.2, 0.3), (0, 0, 0), absent=["accelerations"])
    with pytest.raises(InputError, match="pose on the camera is unknown"):
        open_sequence(bag.write(tmp_path / "loose"), with_imu=True, imu_topic="/imu/data_raw")
    bag.tf("imu", "optical", BODY_FROM_LEFT)
    path = bag.write(tmp_path / "walk")
    for topic, cause in ((None, "give --imu-topic"), ("/gyro", "no linear_acceleration")):
        with pytest.raises(InputError, match=cause):
            open_sequence(path, with_imu=True, imu_topic=topic)
    sequence = open_sequence(path, with_imu=True, imu_topic="/imu/data_raw")
    assert sequence.rig.imu.camera_from_imu.apply(BODY_FROM_LEFT.translation) == pytest.approx(
        [0] * 3
    )
    samples = [frame.imu for frame in sequence if frame.imu]
    assert np.concatenate([s.stamps_ns for s in samples]).tolist() == [*TIMES[:10], *TIMES[18:22]]
    assert samples[0].rates[0].tolist() == [0.1, 0.2, 0.3]
    assert "IMU has a gap of 0.090 s" in caplog.text


@pytest.mark.parametrize("source", ["/wheels", "tf"])
def test_odometry_and_the_mount_give_the_cameras_place(tmp_path, source, caplog):
    bag = Bag("sqlite3").camera()
    bag.tf("base_footprint", "base_link", shifted(0, 0, 0.5))
    bag.tf("base_link", "optical", BODY_FROM_LEFT)
    for stamp in TIMES:
        pose = shifted(2 * (stamp - STAMPS[0]) / 1e9, 1, 0)
        bag.odometry("/wheels", stamp, pose, child="base_footprint")
        bag.tf("odom", "base_footprint", pose, "/tf", stamp)
    path = bag.write(tmp_path / "walk")
    sequence = open_sequence(path, odometry=source)
    places = [(f.odom_from_base @ sequence.rig.base_from_camera).translation for f in sequence]
    np.testing.assert_allclose(places, [(0.2 + 0.066 * k, 1, 0.6) for k in range(6)])
    assert ("covariances are all zero" in caplog.text) == (source == "/wheels")
    with pytest.raises(InputError, match="odometry is on another clock"):
        open_sequence(path, odometry=source, odometry_offset=100.0)
    with pytest.raises(InputError, match="no nav_msgs/Odometry topic /odom; it has /wheels"):
        open_sequence(path, odometry="/odom")


def test_odometry_without_a_mount_asks_for_one(tmp_path):
    bag = Bag("mcap").camera()
    bag.odometry("/odom", STAMPS[0], Sim3())
    path = bag.write(tmp_path / "walk")
    with pytest.raises(InputError, match="give --mount"):
        open_sequence(path, odometry="/odom")
    assert open_sequence(path, odometry="/odom", mount=BODY_FROM_LEFT).rig.base_from_camera


@pytest.mark.parametrize(
    ("gyroscope", "accelerometer", "wanted", "marked"),
    [
        ("/camera/gyro/sample", "/camera/accel/sample", None, False),
        ("/camera/gyro/sample", "/camera/accel/sample", "/camera/accel/sample", False),
        ("/rates", "/forces", None, True),
        ("/imu", "/imu", None, False),
    ],
)
def test_rates_and_accelerations_that_come_apart_are_joined(
    tmp_path, gyroscope, accelerometer, wanted, marked
):
    bag, nothing = Bag("mcap").camera(), (0, 0, 0)
    bag.tf("imu", "optical", BODY_FROM_LEFT)
    bag.tf("imu", "turned", Sim3(1.0, np.diag([1.0, -1, -1])))
    for stamp in TIMES:
        bag.imu(gyroscope, stamp, (0.1, 0, 0), nothing, ["accelerations"] * marked)
    for stamp in range(TIMES[0] + 3_000_000, TIMES[-1], 16_000_000):
        force = (stamp - TIMES[0]) / 1e9, 0, -9.8
        bag.imu(accelerometer, stamp, nothing, force, ["rates"] * marked, frame="turned")
    sequence = open_sequence(bag.write(tmp_path / "walk"), with_imu=True, imu_topic=wanted)
    parts = [vars(frame.imu).values() for frame in sequence]
    stamps, rates, accelerations = map(np.concatenate, zip(*parts, strict=True))
    assert stamps.tolist() == list(TIMES[1:22]) and (rates == (0.1, 0, 0)).all()
    np.testing.assert_allclose(accelerations, [(k / 100, 0, 9.8) for k in range(1, 22)], atol=1e-9)


def test_frames_with_a_robots_prefix_are_named(tmp_path):
    bag = Bag("mcap").camera()
    bag.tf("robot1/base_link", "optical", BODY_FROM_LEFT)
    for k, stamp in enumerate(TIMES):
        bag.tf("robot1/odom", "robot1/base_link", shifted(k / 100, 0, 0), "/tf", stamp)
    path = bag.write(tmp_path / "walk")
    with pytest.raises(InputError, match=r"to robot1/odom and frames\.base to robot1/base_link"):
        open_sequence(path, odometry="tf")
