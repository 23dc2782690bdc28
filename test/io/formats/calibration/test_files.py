from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from recordings import SAVED_AS, read_calibration
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.datasets.tum import tum_camera
from simsync_ros.io.formats.calibration import open_calibration, write_calibration
from simsync_ros.io.formats.calibration.camera_info import lens_from_info
from simsync_ros.io.formats.calibration.stated import fit_camera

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
ORB_SLAM = """%YAML:1.0
Camera.type: "PinHole"
Camera1.fx: 500.0
Camera1.fy: 501.0
Camera1.cx: 319.5
Camera1.cy: 239.5
Camera1.k1: 0.1
Camera1.k2: -0.2
Camera1.p1: 1e-5
Camera1.p2: 0.0
Camera.width: 640
Camera.height: 480
Viewer.PointSize:2
"""
STELLA = """Camera:
  name: "fisheye"
  model: "perspective"
  fx: 500
  fy: 501
  cx: 319.5
  cy: 239.5
  k1: 0.1
  k2: -0.2
  p1: 0.00001
  p2: 0
  cols: 640
  rows: 480
Mapping:
  baseline_dist_thr: 0.1
"""
COLMAP = "# Camera list\n1 OPENCV 640 480 500 501 320 240 0.1 -0.2 1e-5 0\n"
FISHEYE = replace(CAMERA, model="equidistant")
DIALECTS = {
    "ros": ROS,
    "kalibr": KALIBR,
    "orb-slam3": ORB_SLAM,
    "orb-slam2": ORB_SLAM.replace("Camera1", "Camera").replace('Camera.type: "PinHole"', ""),
    "stella": STELLA,
    "colmap": COLMAP,
}
ECHOED = """header: {frame_id: fisheye}
height: 480
width: 640
distortion_model: plumb_bob
d: [0.1, -0.2, 1.0e-05, 0.0]
k: [500, 0, 319.5, 0, 501, 239.5, 0, 0, 1]
---
"""


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_tools_file_reads_alike_however_saved(tmp_path, dialect, form):
    (tmp_path / "camera").write_bytes(SAVED_AS[form](DIALECTS[dialect]))
    assert read_calibration(tmp_path / "camera") == CAMERA


def opened(tmp_path, text):
    (tmp_path / "camera.yaml").write_text(text)
    return open_calibration(tmp_path / "camera.yaml")


@pytest.mark.parametrize("text", [ROS.replace("  ", "\t"), ECHOED])
def test_tabs_and_an_echoed_message_are_read(tmp_path, text):
    assert opened(tmp_path, text).left().raw == CAMERA


@pytest.mark.parametrize("suffix", ["yaml", "xml", "json"])
@pytest.mark.parametrize(
    ("names", "more", "expected"),
    [
        (("camera_matrix", "distortion_coefficients"), {"fisheye_model": 0}, CAMERA),
        (("camera_matrix", "distortion_coefficients"), {"fisheye_model": 1}, FISHEYE),
        (("cameraMatrix", "distCoeffs"), {"is_fisheye": "true"}, FISHEYE),
        (("K", "D"), {"lens": "fisheye"}, FISHEYE),
        (("M1", "D1"), {}, CAMERA),
    ],
)
def test_a_file_that_opencv_wrote_is_read(tmp_path, suffix, names, more, expected):
    storage = cv2.FileStorage(str(tmp_path / f"camera.{suffix}"), cv2.FILE_STORAGE_WRITE)
    values = dict(zip(names, (CAMERA.matrix, np.array(CAMERA.distortion)), strict=True))
    for name, value in {"image_width": 640, "image_height": 480, **values, **more}.items():
        storage.write(name, value)
        storage.writeComment("flags: +fix_aspectRatio", name == "image_height")
    storage.write("source", "rtsp://camera/1")
    storage.release()
    assert read_calibration(tmp_path / f"camera.{suffix}") == expected


@pytest.mark.parametrize(
    "text",
    [
        ORB_SLAM.replace("PinHole", "KannalaBrandt8").replace("p1", "k3").replace("p2", "k4"),
        STELLA.replace('"perspective"', "fisheye").replace("p1", "k3").replace("p2", "k4"),
        COLMAP.replace("OPENCV", "OPENCV_FISHEYE"),
    ],
)
def test_each_tools_fisheye_is_one(tmp_path, text):
    assert opened(tmp_path, text).left().raw == FISHEYE


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("SIMPLE_PINHOLE", []),
        ("SIMPLE_RADIAL", [0.1]),
        ("RADIAL", [0.1, -0.05]),
        ("FULL_OPENCV", [0.1, -0.05, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06]),
        ("RADIAL_FISHEYE", [0.1, -0.05]),
    ],
)
def test_colmaps_own_files_project_as_in_colmap(tmp_path, model, terms):
    pycolmap = pytest.importorskip("pycolmap")
    parameters = [500] * (1 + ("OPENCV" in model)) + [330, 250, *terms]
    theirs = pycolmap.Camera(camera_id=1, model=model, width=640, height=480, params=parameters)
    scene, point = pycolmap.Reconstruction(), np.array([[[0.4, -0.3, 1.0]]])
    scene.add_camera(theirs)
    scene.write_text(str(tmp_path))
    scene.write_binary(str(tmp_path))
    for name in ("cameras.txt", "cameras.bin"):
        ours = read_calibration(tmp_path / name)
        project = (cv2.fisheye if ours.model == "equidistant" else cv2).projectPoints
        pixel = project(point, np.zeros(3), np.zeros(3), ours.matrix, np.array(ours.distortion))[0]
        assert pixel.ravel() + 0.5 == pytest.approx(theirs.img_from_cam(point[0]).ravel())


def test_a_file_without_a_size_takes_that_of_images_that_it_is_centred_in(tmp_path):
    lens = opened(tmp_path, ORB_SLAM.split("Camera.width")[0]).left()
    assert lens.camera((660, 470), rectified=False) == replace(CAMERA, width=660, height=470)
    with pytest.raises(InputError, match=r"no image size.*far from the middle of the 320x240"):
        lens.camera((320, 240), rectified=False)


TURN = Rotation.from_rotvec([0.01, -0.02, 0.03]).as_matrix()
POSE = Sim3(1.0, TURN, TURN @ (0.11, 0, 0))  # its baseline is along x once it is rectified by TURN


def listed(pose):
    return np.r_[np.c_[pose.rotation, pose.translation], [[0, 0, 0, 1]]].tolist()


@pytest.mark.parametrize(
    "text",
    [
        KALIBR + KALIBR.replace("cam0", "cam1") + f"  T_cn_cnm1: {listed(POSE.inverse())}",
        ORB_SLAM
        + "".join(f"{line.replace('a1', 'a2')}\n" for line in ORB_SLAM.splitlines() if "a1" in line)
        + f"Stereo.T_c1_c2: !!opencv-matrix\n  data:{listed(POSE)}",
        "".join(f"M{k}: {CAMERA.matrix.tolist()}\nD{k}: {list(CAMERA.distortion)}\n" for k in "12")
        + f"R: {TURN.T.tolist()}\nT: [-0.11, 0, 0]",
        STELLA.replace("  cols", "  focal_x_baseline: 55\n  cols")
        + "StereoRectifier:\n"
        + "".join(
            f"  K_{side}: {CAMERA.matrix.tolist()}\n  D_{side}: {list(CAMERA.distortion)}\n"
            f"  R_{side}: {turn.tolist()}\n"
            for side, turn in (("left", TURN.T), ("right", np.eye(3)))
        ),
    ],
    ids=["kalibr", "orb-slam3", "opencv", "stella"],
)
def test_each_tools_pair_is_the_same_pair(tmp_path, text):
    lens, left_from_right = opened(tmp_path, text).right()
    assert lens.raw == CAMERA
    np.testing.assert_allclose(listed(left_from_right), listed(POSE), atol=1e-9)


def test_the_imu_of_kalibr_and_of_orb_slam(tmp_path):
    (tmp_path / "imu.yaml").write_text("imu0: {gyroscope_noise_density: 0.007}")
    kalibr = f"{KALIBR}  T_cam_imu: {listed(POSE)}\n  timeshift_cam_imu: 0.02"
    orb_slam = f"{ORB_SLAM}IMU.T_b_c1: {listed(POSE.inverse())}\nIMU.NoiseGyro: 0.005"
    for text, noise, delay in ((kalibr, 0.007, 0.02), (orb_slam, 0.005, 0)):
        imu = opened(tmp_path, text).imu()
        assert (imu.noise.gyroscope, imu.delay) == (noise, delay)
        np.testing.assert_allclose(listed(imu.raw_from_imu), listed(POSE), atol=1e-9)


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
        (ROS.replace("500", "4.2").replace("501", "4.2"), "4.2 is impossible.*millimetres"),
        (ROS.replace("500", "5e5").replace("501", "5e5"), "500000 is impossible"),
        (ROS.replace("501", "5010"), "too far apart"),
        (ROS.replace("319.5", "0.5").replace("239.5", "0.5"), "principal point.*impossible"),
        (ROS.split("distortion")[0] + "lens_distortion: [0.1, 0]", "looks like lens distortion"),
        (ROS.split("distortion")[0] + "radial: {a: 0.1}", "looks like lens distortion"),
        (ROS + "fisheye: true", "says fisheye, but distortion_model is 'plumb_bob'"),
        (STELLA.replace("perspective", "equirectangular"), "neither pinhole nor fisheye"),
        (KALIBR.replace("pinhole", "omni").replace("[500", "[1, 500"), "'omni' is neither"),
        (ORB_SLAM + "Camera1.k4: 0.1", "do not fit the camera's model"),
        (KALIBR.replace("[500", "[1, 500"), "intrinsics has 5 values"),
        (ORB_SLAM.replace("0.1", ".nan"), "k1 holds 'nan', which is NaN"),
        (COLMAP.replace("OPENCV", "FOV"), "'FOV' is not one of"),
        (COLMAP + "2 PINHOLE 640 480 400 400 320 240", "2 different cameras"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "has a DOCTYPE"),
        ("<opencv_storage><K>", "not valid XML"),
        pytest.param("#" * 1_000_001, "limit of 1 MB", id="large"),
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


def camera_from_info(message, rectified=False):
    return lens_from_info(message).stated(rectified)


def info(**changes):
    fields = {
        "width": 640,
        "height": 480,
        "binning_x": 0,
        "binning_y": 0,
        "k": CAMERA.matrix.ravel(),
        "d": CAMERA.distortion,
        "p": [450, 0, 320, 0, 0, 451, 240, 0, 0, 0, 1, 0],
        "r": np.eye(3).ravel(),
        "distortion_model": "plumb_bob",
        "roi": SimpleNamespace(width=0, height=0),
    }
    return SimpleNamespace(**fields | changes)


def test_camera_info_gives_the_raw_or_the_rectified_camera():
    assert camera_from_info(info()) == CAMERA
    assert camera_from_info(info(), rectified=True) == Camera(640, 480, 450, 451, 320, 240)
    assert camera_from_info(info(distortion_model="", d=[])).distortion == ()
    with pytest.raises(InputError, match="all zero"):
        camera_from_info(info(k=[0] * 9, p=[0] * 12))


def test_camera_info_is_cropped_and_then_binned():
    region = SimpleNamespace(x_offset=120, y_offset=40, width=400, height=400)
    camera = camera_from_info(info(roi=region, binning_x=2, binning_y=2))
    assert (camera.width, camera.fx, camera.cx, camera.cy) == (200, 250, 99.5, 99.5)


def test_a_calibration_follows_a_resampling_but_not_a_crop():
    half = fit_camera(CAMERA, 320, 240)
    assert (half.fx, half.cx, half.distortion) == (250, 159.5, CAMERA.distortion)
    with pytest.raises(InputError, match="for 640x480 images, but these are 640x360"):
        fit_camera(CAMERA, 640, 360)
