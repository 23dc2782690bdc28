"""Calibrations of several cameras. Each states the same pair, in its own tool's way."""

import numpy as np
import pytest
import yaml
from recordings import SAVED_AS
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration import open_calibration

TURN = 0.01, 0.02, -0.03
RIGHT_FROM_LEFT = np.eye(4)
RIGHT_FROM_LEFT[:3] = np.c_[Rotation.from_rotvec(TURN).as_matrix(), (-0.12, 0, 0)]
IMU_FROM_LEFT = np.array([[0, 0, 1, 0.05], [-1, 0, 0, 0], [0, -1, 0, 0.01], [0, 0, 0, 1]])
IMU_FROM = IMU_FROM_LEFT, IMU_FROM_LEFT @ np.linalg.inv(RIGHT_FROM_LEFT)
PINHOLES = [350.0, 351.0, 336.0, 188.0], [352.0, 353.0, 330.0, 190.0]
TERMS = [-0.17, 0.02, 0.001, 0.002]


def entry(side, topic, **poses):
    lens = {"intrinsics": PINHOLES[side], "distortion_coeffs": TERMS, "resolution": [672, 376]}
    return lens | {"rostopic": topic} | {name: pose.tolist() for name, pose in poses.items()}


def write(path, content, first_line="%YAML:1.0\n"):
    path.write_text(first_line + yaml.safe_dump(content))
    return path


def matrix(values):
    return {"rows": len(values), "cols": len(values[0]), "data": np.ravel(values).tolist()}


def assert_is_the_pair(calibration):
    right, left_from_right = calibration.right()
    for lens, pinhole in zip((calibration.left(), right), PINHOLES, strict=True):
        camera = lens.camera((672, 376), rectified=False)
        assert [camera.fx, camera.fy, camera.cx, camera.cy] == pinhole
        assert list(camera.distortion[:4]) == TERMS
    pose = left_from_right.inverse()
    assert np.c_[pose.rotation, pose.translation] == pytest.approx(RIGHT_FROM_LEFT[:3])


def assert_has_the_imu(calibration, delay):
    pose = calibration.imu().raw_from_imu.inverse()
    assert np.c_[pose.rotation, pose.translation] == pytest.approx(IMU_FROM_LEFT[:3])
    assert calibration.imu().delay == delay


@pytest.mark.parametrize(
    "topic",
    ["/front/{}/image_raw", "/front/{}/image_raw/compressed", "/robot1/front/{}/image_mono"],
)
def test_a_chains_cameras_are_chosen_by_their_topics(tmp_path, topic):
    step = np.eye(4) + 0.3 * np.eye(4, k=3)
    chain = {
        "cam0": entry(1, "/rear/left/image_raw", T_cam_imu=np.eye(4)),
        "cam1": entry(1, "/front/right/image_raw", T_cn_cnm1=step),
        "cam2": entry(1, "/rear/right/image_raw", T_cn_cnm1=step),
        "cam3": entry(
            0,
            "/front/left/image_raw",
            T_cn_cnm1=np.linalg.inv(step @ RIGHT_FROM_LEFT),
            T_cam_imu=np.linalg.inv(IMU_FROM_LEFT),
            timeshift_cam_imu=np.array(0.004),
        ),
    }
    file = write(tmp_path / "chain.yaml", chain, "")
    calibration = open_calibration(file, (topic.format("left"), topic.format("right")))
    assert_is_the_pair(calibration)
    assert_has_the_imu(calibration, 0.004)
    with pytest.raises(InputError, match=r"none of its cameras .* has the rostopic /top/image"):
        open_calibration(file, ("/top/image", "")).left()


def test_openvins(tmp_path):
    chain = {f"cam{n}": entry(n, f"/cam{n}/image_raw", T_imu_cam=IMU_FROM[n]) for n in (0, 1)}
    write(tmp_path / "kalibr_imu_chain.yaml", {"imu0": {"gyroscope_noise_density": 1.7e-4}})
    calibration = open_calibration(write(tmp_path / "chain.yaml", chain), ("/left", "/right"))
    assert_is_the_pair(calibration)
    assert_has_the_imu(calibration, 0)
    assert calibration.imu().noise.gyroscope == 1.7e-4


def test_vins_fusion(tmp_path):
    size = {"image_width": 672, "image_height": 376}
    settings = {"td": 0.002}
    for n in (0, 1):
        camera = {
            "model_type": "PINHOLE",
            "projection_parameters": dict(zip(("fx", "fy", "cx", "cy"), PINHOLES[n], strict=True)),
            "distortion_parameters": dict(zip(("k1", "k2", "p1", "p2"), TERMS, strict=True)),
        }
        file = write(tmp_path / f"Cam{n}.yaml", size | camera)
        settings |= {f"cam{n}_calib": file.name, f"body_T_cam{n}": matrix(IMU_FROM[n])}
    calibration = open_calibration(write(tmp_path / "settings.yaml", settings))
    assert_is_the_pair(calibration)
    assert_has_the_imu(calibration, 0.002)
    names = "mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"
    terms = dict(zip(names, PINHOLES[0] + TERMS, strict=True))
    write(file, size | {"model_type": "KANNALA_BRANDT", "projection_parameters": terms})
    expected = Camera(672, 376, *PINHOLES[0], "equidistant", tuple(TERMS))
    assert open_calibration(file).left().raw == expected
    write(file, size | {"model_type": "MEI", "projection_parameters": {"gamma1": 1000}})
    with pytest.raises(InputError, match="camera model 'MEI' is not read"):
        open_calibration(file).left()


def test_left_yaml_finds_right_yaml(tmp_path):
    turns = RIGHT_FROM_LEFT[:3, :3], np.eye(3)  # both into the right camera's axes
    for n, side in enumerate(("left", "right")):
        fx, fy, cx, cy = PINHOLES[n]
        matrices = {
            "camera_matrix": [[fx, 0, cx], [0, fy, cy], [0, 0, 1]],
            "distortion_coefficients": [TERMS],
            "rectification_matrix": turns[n],
            "projection_matrix": [[300, 0, 336, -36 * n], [0, 300, 188, 0], [0, 0, 1, 0]],
        }
        content = {name: matrix(values) for name, values in matrices.items()}
        write(tmp_path / f"{side}.yaml", {"image_width": 672, "image_height": 376} | content, "")
    assert_is_the_pair(open_calibration(tmp_path / "left.yaml"))
    assert open_calibration(tmp_path / "right.yaml").right() is None


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_zeds_file_is_read_at_the_images_resolution(tmp_path, form):
    text, names = "", ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2")
    for resolution, factor in (("HD", 2), ("VGA", 1)):
        for side, pinhole in zip(("LEFT", "RIGHT"), PINHOLES, strict=True):
            values = zip(names, [factor * value for value in pinhole] + TERMS, strict=True)
            text += f"[{side}_CAM_{resolution}]\n" + "".join(f"{k}={v}\n" for k, v in values)
    text += "[STEREO]\nBaseline=120\nRX_VGA={}\nCV_VGA={}\nRZ_VGA={}\nCV_HD=0.5\n".format(*TURN)
    (file := tmp_path / "SN1000.conf").write_bytes(SAVED_AS[form](text))
    assert_is_the_pair(open_calibration(file).for_size((672, 376)))
    assert open_calibration(file).for_size((1280, 720)).left().raw.fx == 700
    with pytest.raises(InputError, match="HD, VGA images, and these are 640x360"):
        open_calibration(file).for_size((640, 360))
