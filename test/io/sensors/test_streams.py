from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.sensors.imu import ImuStream
from simsync_ros.io.sensors.imu_messages import ImuMessages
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


def all_taken(readings, told, **options):
    imu = ImuStream(told.__setitem__, **options)
    for number, stamp_ns in readings:
        imu.add(int(stamp_ns), [number / 1e4, *AT_REST[1:]])
    samples = imu.take(0), imu.take(int(readings[-1][1]))
    numbers = np.concatenate([part.rates[:, 0] for part in samples if part]) * 1e4
    return numbers.round().astype(int), np.concatenate([p.stamps_ns for p in samples if p])


@pytest.mark.parametrize(
    ("poll_ms", "apart_ns", "jitter_ms"),
    [(15, 20_000, 0), (15, 0, 0), (16, 50_000, 1), (8, 20_000, 0), (50, 300_000, 2)],
)
def test_readings_stamped_on_arrival_get_the_times_of_their_measurement(
    told, poll_ms, apart_ns, jitter_ms
):
    measured = np.arange(1500) * 5 * MS
    polls = -(-measured // (poll_ms * MS))
    late = np.random.default_rng(0).uniform(0, jitter_ms * MS, polls[-1] + 1)[polls]
    place = np.arange(1500) - np.searchsorted(polls, polls)
    arrived = polls * poll_ms * MS + late + place * apart_ns
    lost = range(800, 830)
    numbers, stamps = all_taken([(k, t) for k, t in enumerate(arrived) if k not in lost], told)
    settled = (numbers > 200) & (np.abs(numbers - 830) > 40)
    errors_ms = (stamps - measured[numbers])[settled] / MS
    assert settled.sum() > 1200 and errors_ms.std() < 1 and np.abs(errors_ms).max() < 5
    assert "in bursts" in told["IMU bursts"] and "IMU stamps" not in told
    assert "gap of 0.1" in told["IMU gap"]


@pytest.mark.parametrize("period_ms", [0.5, 5, 100])
def test_stamps_with_jitter_and_gaps_stay_as_they_are(told, period_ms):
    jitter = np.random.default_rng(0).uniform(0, 0.3, 600)
    stamps = ((np.arange(600) + jitter) * period_ms * MS).astype(int)
    kept = [(k, stamp) for k, stamp in enumerate(stamps) if k % 100 < 90]
    assert all_taken(kept, told)[1].tolist() == [stamp for _, stamp in kept]
    assert "IMU bursts" not in told


def test_one_reading_from_the_future_costs_no_other(told):
    stamps = [(k, (5 * k + 60_000 * (k == 20)) * MS) for k in range(40)]
    assert all_taken(stamps, told)[0].tolist() == [k for k in range(40) if k != 20]


@pytest.mark.parametrize(
    ("variances", "expected"),
    [((2e-4, 2e-2), (1e-3, 1e-2)), ((1.0, 2e-2), (3e-4, 1e-2)), ((0, 0), None), ((1e6, -2), None)],
)
def test_an_imus_stated_covariances_count_where_they_are_sane(variances, expected):
    messages, vector = ImuMessages(lambda *_: None), SimpleNamespace(x=0.1, y=0.0, z=9.8)
    message = SimpleNamespace(
        header=SimpleNamespace(frame_id="imu"),
        angular_velocity=vector,
        linear_acceleration=vector,
        angular_velocity_covariance=[variances[0]],
        linear_acceleration_covariance=[variances[1]],
    )
    for k in range(5):
        messages.add("imu", 5 * k * MS, message)
    noise = messages.noise
    assert (noise and (noise.gyroscope, noise.accelerometer)) == (
        expected and pytest.approx(expected)
    )


def test_odometrys_stated_covariances_count_where_they_are_sane():
    stream, pose = OdometryStream(lambda *_: None), SimpleNamespace(x=0.0, y=0.0, z=0.0, w=1.0)
    for k, variance in enumerate([0.04, 1e6, 1e-12, 0.25]):
        placed = SimpleNamespace(
            pose=SimpleNamespace(position=pose, orientation=pose), covariance=[1]
        )
        twist = SimpleNamespace(covariance=variance * np.eye(6).ravel())
        stream.add_message(k * MS, SimpleNamespace(child_frame_id="base", pose=placed, twist=twist))
    assert [stream.noise_at(k * MS) for k in range(5)] == [
        (0.2, 0.2),
        None,
        None,
        *[(0.5, 0.5)] * 2,
    ]
