import numpy as np
import pytest
from recordings import BODY_FROM_LEFT, CAMERA, TABLE_SAVED_AS, index_of, write_euroc_folder
from scipy.spatial.transform import Rotation
from views import turn_error_deg

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import open_sequence, own_depth_source


@pytest.mark.parametrize("inner", ["", "mav0"])
def test_ground_truth_is_the_cameras_at_the_stamps_of_the_images(tmp_path, inner):
    sequence = open_sequence(write_euroc_folder(tmp_path) / inner)
    truth, seconds = sequence.ground_truth, 1 + 0.05 * np.arange(6)
    assert sequence.camera == CAMERA and sequence.rig.right is sequence.rig.imu is None
    assert [(f.stamp_ns, index_of(f)) for f in sequence] == [
        *zip(truth.stamps_ns, range(6), strict=True)
    ]
    body = Rotation.from_rotvec(np.outer(seconds, (0, 0, 0.5)))
    expected = np.outer(seconds, (2, 0, 0)) + body.apply(BODY_FROM_LEFT.translation)
    np.testing.assert_allclose(truth.positions, expected, atol=1e-9)
    np.testing.assert_allclose(
        truth.rotations, body.as_matrix() @ BODY_FROM_LEFT.rotation, atol=1e-9
    )


@pytest.mark.parametrize("form", TABLE_SAVED_AS)
def test_the_second_camera_and_the_imu_read_alike_however_saved(tmp_path, form):
    write_euroc_folder(tmp_path, right_lag_ns=2_000_000)
    for file in tmp_path.glob("mav0/[ci]*/data.csv"):
        file.write_bytes(TABLE_SAVED_AS[form](file.read_text().replace(",", " ")))
    sequence = open_sequence(tmp_path, with_stereo=True, with_imu=True)
    rig, frames = sequence.rig, list(sequence)
    assert rig.right.left_from_right.translation == pytest.approx([0.1, 0, 0])
    assert rig.imu.camera_from_imu.apply(BODY_FROM_LEFT.translation) == pytest.approx([0, 0, 0])
    assert rig.imu.noise.gyroscope == 1e-4
    assert [frame.right[0, 0, 0] for frame in frames] == [20 * k for k in range(6, 12)]
    stamps = np.concatenate([frame.imu.stamps_ns for frame in frames])
    assert stamps.tolist() == [*range(3_000_000, 1_260_000_000, 10_000_000)]
    assert [frame.imu.stamps_ns[-1] - frame.stamp_ns for frame in frames] == [3_000_000] * 6
    assert frames[3].imu.accelerations[0].tolist() == [0, 0, 9.81]


@pytest.mark.parametrize(
    ("fault", "options", "cause"),
    [
        ({"baseline": 0}, {}, "baseline is zero"),
        ({"baseline": -0.1}, {}, "0.1 m to the left.*swapped"),
        ({"baseline": 7}, {}, "baseline of 7 cannot be in metres"),
        ({"right_lag_ns": 20_000_000}, {}, r"not synchronised.*\+0.0200 s"),
        ({"gravity": 0.05}, {}, "size of 0.05, which is gravity neither"),
        ({}, {"imu_offset": -5.0}, r"IMU is on another clock.*input.imu_offset"),
    ],
)
def test_a_fault_that_cannot_be_mended_is_named_on_opening(tmp_path, fault, options, cause):
    folder = write_euroc_folder(tmp_path, **fault)
    with pytest.raises(InputError, match=cause):
        open_sequence(folder, with_stereo=True, with_imu=True, **options)
    assert len(list(open_sequence(folder))) == 6


def test_millimetres_degrees_and_g_are_converted_with_a_warning(tmp_path, caplog):
    folder = write_euroc_folder(tmp_path, baseline=110, rate=30, gravity=1)
    sequence = open_sequence(folder, with_stereo=True, with_imu=True)
    samples = next(iter(sequence)).imu
    assert sequence.rig.right.left_from_right.translation == pytest.approx([0.11, 0, 0])
    assert samples.rates[0] == pytest.approx([0, 0, np.pi / 6])
    assert samples.accelerations[0] == pytest.approx([0, 0, 9.80665])
    assert [caplog.text.count(words) for words in ("millimetres", "deg/s", "in g")] == [1, 1, 1]


def test_the_real_flight_agrees_with_its_images_and_its_gyroscope(shared):
    sequence = open_sequence(
        shared("data/euroc_mh01"), with_stereo=True, with_imu=True, max_frames=9
    )
    rig, frames, truth = sequence.rig, list(sequence), sequence.ground_truth
    assert rig.right.left_from_right.translation == pytest.approx([0.110, 0, 0], abs=0.001)
    turn = truth.rotations[0].T @ truth.rotations[8]
    assert turn_error_deg(rig.camera, frames[0].image, frames[8].image, turn) < 1
    up = truth.rotations[0] @ rig.imu.camera_from_imu.rotation @ frames[0].imu.accelerations.mean(0)
    assert up[2] / np.linalg.norm(up) > 0.99


def test_a_pair_without_a_calibration_is_no_source_of_depth(tmp_path):
    assert own_depth_source(write_euroc_folder(tmp_path)) == "stereo"
    for file in tmp_path.glob("mav0/cam*/sensor.yaml"):
        file.unlink()
    assert own_depth_source(tmp_path) is None
