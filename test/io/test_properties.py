"""Seeded random inputs: what is written reads back, and damage gives nothing but an InputError."""

import os
import random
import re
from contextlib import suppress

import numpy as np
import pytest
from bag_writer import Bag as BagWriter
from recordings import CAMERA, read_calibration, rvl, write_euroc_folder

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.bags.bag import Bag
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.calibration import open_calibration, write_calibration
from simsync_ros.io.formats.imu_files import MAX_IMU_BYTES, read_imu
from simsync_ros.io.formats.index import MAX_INDEX_BYTES, read_index
from simsync_ros.io.formats.rvl import decode_rvl

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AWKWARD = [
    *(
        "",
        "0",
        "-1",
        "1e308",
        "-1e308",
        "1e-320",
        "nan",
        ".inf",
        "9" * 400,
        "0e99999999999999999999",
    ),
    *(
        "1,5",
        "²",
        "[]",
        "{}",
        "[[1]]",
        "null",
        "true",
        "2011-09-26",
        '"',
        ":",
        ";",
        "\n",
        "\t",
        "#",
    ),
]
POSE = "[1, 0, 0, 0.1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]"
LENS = "  intrinsics: [50, 51, 31.5, 23.5]\n  distortion_coeffs: [0.1, 0, 0, 0]\n"
LENS += "  resolution: [64, 48]\n"
CALIBRATIONS = {
    "kalibr": f"cam0:\n{LENS}  T_cam_imu: {POSE}\ncam1:\n{LENS}  T_cn_cnm1: {POSE}\n",
    "orb-slam": "Camera.fx: 50\nCamera.fy: 51\nCamera.cx: 31.5\nCamera.cy: 23.5\nCamera.bf: 5\n",
    "ros": "K: [50, 0, 31, 0, 51, 23, 0, 0, 1]\nP: [50, 0, 31, -5, 0, 51, 23, 0, 0, 0, 1, 0]\n",
    "xml": "<a><K><data>50 0 31 0 51 23 0 0 1</data></K><width>64</width><height>48</height></a>",
    "colmap": "1 OPENCV 64 48 50 51 32 24 0.1 0 0 0\n",
    "kitti": "P0: 50 0 31 0 0 51 23 0 0 0 1 0\nP1: 50 0 31 -25 0 51 23 0 0 0 1 0\n",
}


def damaged(text, rng):
    """With one or two of its values replaced."""
    parts = re.split(r"([\w.+-]+)", text)
    for _ in range(rng.randint(1, 2)):
        parts[rng.randrange(1, len(parts), 2)] = rng.choice(AWKWARD)
    return "".join(parts)


@pytest.mark.parametrize("dialect", CALIBRATIONS)
def test_a_damaged_calibration_is_refused_or_gives_a_possible_camera(tmp_path, dialect):
    rng, refused = random.Random(0), 0
    for _ in range(250):
        (tmp_path / "file").write_text(damaged(CALIBRATIONS[dialect], rng))
        try:
            calibration = open_calibration(tmp_path / "file")
            assert 1 < calibration.left().camera((64, 48), rectified=True).fx < 1e5
            pair = calibration.right()
            assert pair is None or np.isfinite(pair[1].translation).all()
            calibration.imu()
        except InputError:
            refused += 1
    assert 100 < refused < 250


@pytest.mark.parametrize(
    "file", ["cam0/data.csv", "imu0/data.csv", "state*/data.csv", "cam1/*.yaml"]
)
def test_a_damaged_file_of_a_recording_is_refused_or_gives_finite_frames(tmp_path, file):
    (path,) = write_euroc_folder(tmp_path).glob(f"mav0/{file}")
    rng, text = random.Random(1), path.read_text()
    for _ in range(40):
        path.write_text(damaged(text, rng))
        with suppress(InputError):
            sequence = open_sequence(tmp_path, with_stereo=True, with_imu=True, max_frames=2)
            assert np.isfinite(sequence.ground_truth.positions).all()
            assert all(np.isfinite(frame.imu.rates).all() for frame in sequence if frame.imu)


def test_any_camera_and_any_index_read_back(tmp_path):
    rng = random.Random(2)
    for _ in range(50):
        width, height, focal = rng.randint(64, 4000), rng.randint(64, 4000), rng.uniform(600, 3000)
        lens = rng.choice([("plumb_bob", 5), ("equidistant", 4), ("rational_polynomial", 8)])
        terms = tuple(rng.gauss(0, 10 ** -rng.randint(1, 9)) for _ in range(lens[1]))
        camera = Camera(width, height, focal, focal, width / 2, height / 2, lens[0], terms)
        write_calibration(tmp_path / "file", camera)
        assert read_calibration(tmp_path / "file") == camera

        stamps = sorted(rng.sample(range(10**18, 2 * 10**18), 3))
        columns, mark = rng.sample(["time", "file", "gain"], 3), rng.choice(" ,;\t")
        rows = [{"time": stamp, "file": f"{stamp}.png", "gain": rng.random()} for stamp in stamps]
        table = [columns, *([str(row[name]) for name in columns] for row in rows)]
        (tmp_path / "file").write_text("\n".join(map(mark.join, table)))
        assert read_index(tmp_path / "file", tmp_path) == [
            (t, tmp_path / f"{t}.png") for t in stamps
        ]


def test_any_depth_survives_rvl_and_a_cut_stream_is_refused():
    rng = np.random.default_rng(3)
    for _ in range(50):
        count = rng.integers(1, 200)
        samples = rng.integers(2 ** rng.integers(1, 17), size=count) * (rng.random(count) < 0.7)
        assert decode_rvl(rvl(samples), count).tolist() == samples.tolist()
        with pytest.raises(InputError, match="damaged"):
            decode_rvl(rvl(samples)[:-4], count)


def test_rvl_is_read_as_its_paper_packs_it():
    # 2 zeros and 2 values: +9 is 18, or octal 22 in two nibbles; -1 is 1.
    assert decode_rvl((0x22A21000).to_bytes(4, "little"), 4).tolist() == [0, 0, 9, 8]


def test_an_mcap_file_cut_anywhere_gives_the_start_of_its_messages(tmp_path):
    file = next(BagWriter("mcap").camera(camera=CAMERA).write(tmp_path / "walk").glob("*.mcap"))
    whole, counts = list(Bag(file).records(["/cam/image"])), set()
    for size in sorted(random.Random(4).sample(range(8, file.stat().st_size), 100), reverse=True):
        os.truncate(file, size)
        found = list(Bag(file).records(["/cam/image"]))
        assert found == whole[: len(found)]
        counts.add(len(found))
    assert counts == {*range(7)}


def test_an_index_or_imu_table_past_its_limit_is_refused_unread(tmp_path):
    (file := tmp_path / "file").touch()
    os.truncate(file, max(MAX_IMU_BYTES, MAX_INDEX_BYTES) + 1)
    for read in (lambda: next(read_imu(file)), lambda: read_index(file, tmp_path)):
        with pytest.raises(InputError, match="larger than the limit"):
            read()
