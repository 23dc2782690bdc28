import cv2
import numpy as np
import pytest
from recordings import CAMERA, SAVED_AS, image, index_of, read_calibration
from views import turn_error_deg

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.sequences import open_sequence

ACROSS = (0, 0.5, -0.06, 0.44)  # of the four cameras, to the right of the first
SAME = "1 0 0 0 1 0 0 0 1"


def projections(name):
    return "".join(
        f"{name}{index}: 50 0 31.5 {-50 * across} 0 51 23.5 0 0 0 1 0\n"
        for index, across in enumerate(ACROSS)
    )


def write_images(folder, first, digits):
    folder.mkdir(parents=True)
    for index in range(3):
        cv2.imwrite(str(folder / f"{index:0{digits}}.png"), image(first + index)[..., ::-1])


def write_sequence(root, left=0):
    folder = root / "sequences/07"
    for side in (0, 1):
        write_images(folder / f"image_{left + side}", 3 * side, 6)
    (folder / "times.txt").write_text("0.000000e+00\n1.037359e-01\n2.073381e-01\n")
    (folder / "calib.txt").write_text(projections("P"))
    (root / "poses").mkdir()
    (root / "poses/07.txt").write_text("".join(f"1 0 0 0 0 1 0 0 0 0 1 {k}\n" for k in range(3)))
    return folder


def write_drive(day):
    """The car goes north at 11.13 m/s. The camera is 1 m ahead of the IMU and 0.3 m above it."""
    drive = day / "2011_09_26_drive_0001_sync"
    for name, start in (("image_00", 105), ("image_01", 108), ("oxts", 100)):
        if name != "oxts":
            write_images(drive / name / "data", 3 * int(name[-1]), 10)
        (drive / name / "data").mkdir(parents=True, exist_ok=True)
        dates = "".join(f"2011-09-26 13:04:32.{start + 100 * k}000000\n" for k in range(3))
        (drive / name / "timestamps.txt").write_text(dates)
    for k in range(3):
        packet = [49 + 1e-5 * k, 8, 100, 0, 0, np.pi / 2, *[0] * 7, 9.8, *[0] * 5, 0.25, *[0] * 10]
        (drive / f"oxts/data/{k:010}.txt").write_text(" ".join(map(str, packet)))
    raw = "".join(
        f"S_0{k}: 80 50\nK_0{k}: 70 0 40 0 70 25 0 0 1\nD_0{k}: -0.3 0.1 0 0 0\n"
        f"S_rect_0{k}: 64 48\n"
        for k in range(4)
    )
    head = f"calib_time: 09-Jan-2012 13:57:47\nR_rect_00: {SAME}\n"
    (day / "calib_cam_to_cam.txt").write_text(head + raw + projections("P_rect_0"))
    (day / "calib_imu_to_velo.txt").write_text(f"R: {SAME}\nT: -1 0 -0.3\n")
    (day / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0\n")
    return drive


@pytest.mark.parametrize("left", [0, 2])
def test_a_sequence_gives_its_grey_or_colour_pair_with_that_cameras_poses(tmp_path, left):
    sequence = open_sequence(write_sequence(tmp_path, left), with_stereo=True)
    assert sequence.camera == sequence.rig.right.camera == CAMERA
    assert sequence.rig.right.left_from_right.translation == pytest.approx([0.5, 0, 0])
    found = [(frame.stamp_ns, index_of(frame), frame.right[0, 0, 0]) for frame in sequence]
    assert found == [(0, 0, 60), (103_735_900, 1, 80), (207_338_100, 2, 100)]
    np.testing.assert_allclose(sequence.ground_truth.positions[2], [ACROSS[left], 0, 2])


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_drive_gives_the_cameras_poses_from_the_gps_however_saved(tmp_path, form):
    drive = write_drive(tmp_path)
    for file in tmp_path.rglob("*.txt"):
        file.write_bytes(SAVED_AS[form](file.read_text()))
    sequence = open_sequence(drive, with_stereo=True, with_imu=True)
    truth, frame = sequence.ground_truth, next(iter(sequence))
    assert sequence.camera == read_calibration(tmp_path / "calib_cam_to_cam.txt") == CAMERA
    assert frame.stamp_ns == truth.stamps_ns[0] == 1_317_042_272_105_000_000
    north = 1 + 11.132 * np.array([0.005, 0.105, 0.205])
    np.testing.assert_allclose(truth.positions, np.c_[0 * north, north, [0.3] * 3], atol=1e-3)
    np.testing.assert_allclose(truth.rotations[0], [[1, 0, 0], [0, 0, 1], [0, -1, 0]], atol=1e-9)
    assert sequence.rig.imu.camera_from_imu.translation == pytest.approx([0, 0.3, -1])
    assert [*frame.imu.rates[0], *frame.imu.accelerations[0]] == [0, 0, 0.25, 0, 0, 9.8]


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("sequences/07/times.txt", "0\n0.1\n", "2 stamps, and none for .*000002.png"),
        ("sequences/07/calib.txt", "P0: 50 0 31.5", "line 1: P0 has 3 values, expected 12"),
        ("poses/07.txt", "1 0 0 0 0 1 0 0 0 0 1 0", "1 poses for the 3 rows"),
        ("poses/07.txt", "2 0 0 0 0 1 0 0 0 0 1 0", "line 1: the pose is not a rotation"),
    ],
)
def test_a_bad_file_of_a_sequence_is_named(tmp_path, file, text, cause):
    folder = write_sequence(tmp_path)
    (tmp_path / file).write_text(text)
    with pytest.raises(InputError, match=cause):
        open_sequence(folder)


def test_the_top_folder_points_to_a_sequence(tmp_path):
    write_sequence(tmp_path)
    with pytest.raises(InputError, match=r"give one inside it, such as .*sequences/07"):
        open_sequence(tmp_path)


@pytest.mark.parametrize(
    ("clip", "count", "metres"),
    [
        ("kitti_odometry/sequences/00", 200, 145),
        ("kitti_raw/2011_09_26/2011_09_26_drive_0005_sync", 154, 69),
    ],
)
def test_the_real_drives_go_ahead_and_turn_as_their_images_do(shared, clip, count, metres):
    sequence = open_sequence(shared(f"data/{clip}"), max_frames=4)
    truth, frames = sequence.ground_truth, list(sequence)
    travel = np.einsum("nji,nj->i", truth.rotations[:-1], np.diff(truth.positions, axis=0))
    assert len(truth) == count and travel == pytest.approx([0, 0, metres], abs=0.025 * metres)
    turn = truth.rotations[0].T @ truth.rotations[3]
    assert turn_error_deg(sequence.camera, frames[0].image, frames[3].image, turn) < 0.6
