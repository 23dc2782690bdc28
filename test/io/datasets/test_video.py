import os
import struct

import cv2
import numpy as np
import pytest
from recordings import CAMERA, image, index_of

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.calibration import write_calibration


def record(path, codec="MJPG", count=10):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*codec), 25, (64, 48))
    for index in range(count):
        writer.write(image(index)[..., ::-1].copy())
    writer.release()
    write_calibration(path.with_name("camera.yaml"), CAMERA)
    return path


@pytest.mark.parametrize(("name", "codec"), [("a: b.avi", "MJPG"), ("WALK.MP4", "mp4v")])
def test_a_video_gives_rgb_frames_on_its_own_clock(tmp_path, name, codec):
    sequence = open_sequence(record(tmp_path / name, codec))
    assert (len(sequence), sequence.camera) == (10, CAMERA)
    found = [(frame.stamp_ns, index_of(frame)) for frame in sequence]
    assert found == [(40_000_000 * index, index) for index in range(10)]


def test_the_rate_and_the_length_can_be_set(tmp_path):
    sequence = open_sequence(record(tmp_path / "walk.avi"), fps=2, max_frames=3)
    assert [frame.stamp_ns for frame in sequence] == [0, 500_000_000, 1_000_000_000]


def test_a_cut_video_gives_its_start_and_a_warning(tmp_path, caplog):
    path = record(tmp_path / "walk.avi", count=100)
    os.truncate(path, path.stat().st_size // 2)
    assert 20 < len(list(open_sequence(path))) < 60
    assert "of its 100 frames" in caplog.text


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match="has no depth"):
        open_sequence(record(tmp_path / "walk.avi"), with_depth=True)
    (tmp_path / "text.mp4").write_text("no video")
    with pytest.raises(InputError, match="damaged"):
        open_sequence(tmp_path / "text.mp4")
    with pytest.raises(InputError, match=r"not a TUM folder.*a bag.*a video"):
        open_sequence(tmp_path / "camera.yaml")


@pytest.mark.parametrize(
    ("matrix", "camera", "corner"),
    [
        ((0, 1, -1, 0), CAMERA, (4, 4)),
        ((-1, 0, 0, -1), CAMERA, (4, 4)),
        ((0, 1, -1, 0), Camera(48, 64, 50.0, 50.0, 24.0, 32.0), (4, 43)),
        ((0, -1, 1, 0), Camera(48, 64, 50.0, 50.0, 24.0, 32.0), (59, 4)),
    ],
)
def test_a_rotation_tag_is_followed_only_for_an_upright_calibration(
    tmp_path, matrix, camera, corner
):
    path, pixels = tmp_path / "walk.mp4", np.zeros((48, 64, 3), np.uint8)
    pixels[:16, :16] = 255
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 25, (64, 48))
    writer.write(pixels)
    writer.release()
    data = bytearray(path.read_bytes())
    a, b, c, d = (entry << 16 for entry in matrix)
    struct.pack_into(">5i", data, data.rindex(b"tkhd") + 44, a, b, 0, c, d)
    path.write_bytes(data)
    write_calibration(tmp_path / "camera.yaml", camera)
    (frame,) = open_sequence(path)
    assert frame.image.shape[1] == camera.width and frame.image[corner].min() > 200
