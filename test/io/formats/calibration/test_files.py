from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from recordings import SAVED_AS

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration import (
    camera_from_info,
    fit_camera,
    read_calibration,
    tum_camera,
    write_calibration,
)

CAMERA = Camera(640, 480, 500.0, 501.0, 319.5, 239.5, "plumb_bob", (0.1, -0.2, 1e-5, 0.0))
ROS = """image_width: 640
image_height: 480
camera_matrix:
  rows: 3
  cols: 3
  data: [500, 0, 319.5, 0, 501, 239.5, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  data: [0.1, -0.2, 1e-5, 0]
"""
KALIBR = """cam0:
  camera_model: pinhole
  intrinsics: [500, 501, 319.5, 239.5]
  distortion_model: radtan
  distortion_coeffs: [0.1, -0.2, 0.00001, 0]
  resolution: [640, 480]
"""
ECHOED = """height: 480
width: 640
distortion_model: plumb_bob
d: [0.1, -0.2, 1.0e-05, 0.0]
k: [500, 0, 319.5, 0, 501, 239.5, 0, 0, 1]
---
"""


@pytest.mark.parametrize(
    "content",
    [
        *(save(ROS) for save in SAVED_AS.values()),
        *(text.encode() for text in (ROS.replace("  ", "\t"), KALIBR, ECHOED)),
    ],
    ids=[*SAVED_AS, "tabs", "kalibr", "echoed"],
)
def test_calibration_files_read_alike(tmp_path, content):
    (tmp_path / "camera.yaml").write_bytes(content)
    assert read_calibration(tmp_path / "camera.yaml") == CAMERA


def test_a_file_that_opencv_wrote_is_read(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "camera.yaml"), cv2.FILE_STORAGE_WRITE)
    storage.write("image_width", 640)
    storage.write("image_height", 480)
    storage.write("camera_matrix", CAMERA.matrix)
    storage.write("distortion_coefficients", np.array(CAMERA.distortion))
    storage.release()
    assert read_calibration(tmp_path / "camera.yaml") == CAMERA


@pytest.mark.parametrize(
    "lens",
    [("plumb_bob", ()), ("equidistant", (0.0,) * 4), ("rational_polynomial", (0.1,) * 8)],
)
def test_what_is_written_reads_back(tmp_path, lens):
    camera = replace(CAMERA, model=lens[0], distortion=lens[1])
    write_calibration(tmp_path / "camera.yaml", camera)
    assert read_calibration(tmp_path / "camera.yaml") == camera


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "camera_matrix is missing"),
        ("just words", "name: value"),
        (ROS.replace("1]", "1"), r"line \d: not valid YAML"),
        (ROS + "image_width: 320\n", "line 10.*given twice"),
        (ROS.replace("319.5", "319,5"), "has 10 values, expected 9"),
        (ROS.replace("501", "fy"), "'fy', which is not a number"),
        (ROS.replace("500", "0"), "not calibrated"),
        (ROS.replace("plumb_bob", "omni"), "unknown distortion model 'omni'"),
        (ROS.replace("319.5, 0, 501, 239.5, 0, 0", "0, 0, 501, 0, 319.5, 239.5"), "row by row"),
        (ROS.split("distortion_coefficients")[0], "distortion_coefficients is missing"),
        ("a: !!python/name:os.getcwd", "not valid YAML"),
        ("a: &a [*a]", "limit of 100000 values"),
    ],
)
def test_a_bad_calibration_names_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "camera.yaml").write_text(text)
    with pytest.raises(InputError, match=f"camera.yaml.*{cause}"):
        read_calibration(tmp_path / "camera.yaml")


def test_tum_cameras_are_known_by_name():
    names = ("rgbd_dataset_freiburg1_xyz", "fr2_desk", "Freiburg3-office")
    assert [round(tum_camera(name).fx, 1) for name in names] == [517.3, 520.9, 535.4]
    assert [tum_camera(name) for name in ("freiburg10", "cfr1", "fr1day")] == [None] * 3


def info(**changes):
    fields = {
        "width": 640,
        "height": 480,
        "binning_x": 0,
        "binning_y": 0,
        "k": CAMERA.matrix.ravel(),
        "d": CAMERA.distortion,
        "p": [450, 0, 320, 0, 0, 451, 240, 0, 0, 0, 1, 0],
        "distortion_model": "plumb_bob",
        "roi": SimpleNamespace(width=0, height=0),
    }
    return SimpleNamespace(**fields | changes)


def test_camera_info_gives_the_raw_or_the_rectified_camera():
    assert camera_from_info(info()) == CAMERA
    assert camera_from_info(info(), rectified=True) == Camera(640, 480, 450, 451, 320, 240)
    assert camera_from_info(info(distortion_model="", d=[])).distortion == ()
    with pytest.raises(InputError, match="all zero"):
        camera_from_info(info(k=[0] * 9))


def test_camera_info_is_cropped_and_then_binned():
    region = SimpleNamespace(x_offset=120, y_offset=40, width=400, height=400)
    camera = camera_from_info(info(roi=region, binning_x=2, binning_y=2))
    assert (camera.width, camera.fx, camera.cx, camera.cy) == (200, 250, 99.5, 99.5)


def test_a_calibration_follows_a_resampling_but_not_a_crop():
    half = fit_camera(CAMERA, 320, 240)
    assert (half.fx, half.cx, half.distortion) == (250, 159.5, CAMERA.distortion)
    with pytest.raises(InputError, match="for 640x480 images, but these are 640x360"):
        fit_camera(CAMERA, 640, 360)
