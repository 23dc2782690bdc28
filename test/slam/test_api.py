"""The public Python API, as a user calls it."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from driving import CAMERA, WITH_SENSOR
from rigs import IMU, MOUNT, STEREO_RIG, WHEELED_RIG, filmed, walk

from simsync_ros.cli.main import main
from simsync_ros.errors import InputError
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import DEMO_MODEL, loop
from simsync_ros.sim.room.sensors import Wheels
from simsync_ros.slam import Slam
from simsync_ros.slam.arrays import matrices

LENS = CAMERA.fx, CAMERA.fy, CAMERA.cx, CAMERA.cy
NO_ROS = "import sys; sys.modules.update(dict.fromkeys(['rclpy', 'sensor_msgs', 'std_msgs']))\n"


def matrix(pose):
    return matrices(pose.rotation, pose.translation)


def error(state, poses, index):
    truth = matrix(poses[0].inverse() @ poses[index])
    return np.abs(state.map_from_camera - truth).max()


def test_the_example_in_the_docs_runs_without_ros(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    program = NO_ROS + re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed.count("within") == 30 and printed.endswith("True True (30, 4, 4)\n")
    assert len(read_trajectory(tmp_path / "out" / "live.txt")) == 30
    assert (tmp_path / "out" / "map.db").is_file() and main(["verify", str(tmp_path / "out")]) == 0


def test_it_gives_what_run_gives_though_the_caller_reuses_its_buffers(frames, poses):
    image, depth = frames[0].image.copy(), frames[0].depth.copy()
    with Slam(LENS, "sensor", parameters={"tracking": {"points": 250}}) as slam:
        for frame in frames[:24]:
            image[:], depth[:] = frame.image, frame.depth
            state = slam.add_image(frame.stamp_ns / 1e9, image, depth)
        result = slam.finish()
    run = map_frames(frames[:24], CAMERA, WITH_SENSOR)
    assert np.allclose(result.trajectory[:, :3, 3], run.result.frame_positions, atol=1e-5)
    assert result.metric and result.reasons == [] and result.cloud.shape == result.colors.shape
    assert state.usable and state.metric and error(state, poses, 23) < 0.01
    speed = np.linalg.norm(poses[24].translation - poses[22].translation) * 15
    assert np.linalg.norm(state.velocity) == pytest.approx(speed, rel=0.1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda rgb: cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY),
        lambda rgb: cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)[..., None].astype(">u2") * 16,
        lambda rgb: np.asfortranarray(rgb.astype(np.uint16) * 257),
        lambda rgb: cv2.cvtColor(rgb, cv2.COLOR_RGB2RGBA),
    ],
    ids=["grey", "12 bits", "16 bits", "alpha"],
)
def test_any_image_of_8_or_16_bits_goes_with_depth_in_millimetres(frames, poses, convert):
    with Slam(LENS, "sensor", depth_scale=1000) as slam:
        for k, frame in enumerate(frames[:5]):
            state = slam.add_image(k / 30, convert(frame.image), (1000 * frame.depth).astype("u2"))
    assert error(state, poses, 4) < 0.005


REFUSED = {
    "float32; give it as the camera did": lambda f: {"image": f.image / np.float32(255)},
    r"shape \(3, 240, 320\)": lambda f: {"image": f.image.transpose(2, 0, 1)},
    "is None": lambda f: {"image": None},
    "160x120, and the first was 320x240": lambda f: {"image": f.image[::2, ::2]},
    "uint16 and has no unit": lambda f: {"depth": (1000 * f.depth).astype(np.uint16)},
    "which no sensor measures": lambda f: {"depth": 1000 * f.depth},
    r"depth has the shape \(240, 320, 3\)": lambda f: {"depth": f.image / 1.0},
    "100x240": lambda f: {"depth": f.depth[:, :100]},
    "not later than the one before": lambda f: {"stamp": 0.5},
    "too large for seconds": lambda f: {"stamp": 1.7e18},
    "finite number of seconds": lambda f: {"stamp": float("nan")},
    "right would go unused": lambda f: {"right": f.image},
    "mask is 240x320": lambda f: {"mask": np.ones((320, 240), bool)},
    "give base_from_camera": lambda f: {"odom_from_base": np.eye(4)},
}


def test_bad_input_is_refused_with_its_cause_and_changes_nothing(frames, poses):
    with Slam(LENS, "sensor") as slam:
        slam.add_image(1.0, frames[0].image, frames[0].depth)
        sound = {"stamp": 1.1, "image": frames[1].image, "depth": frames[1].depth}
        for cause, damage in REFUSED.items():
            with pytest.raises(InputError, match=cause):
                slam.add_image(**sound | damage(frames[1]))
        with pytest.raises(InputError, match="give Slam camera_from_imu"):
            slam.add_imu(1.05, (0, 0, 0), (0, 0, 9.8))
        with pytest.raises(InputError, match="rates must be 3 finite numbers"):
            slam.add_imu(1.05, (0, 0), (0, 0, 9.8))
        assert error(slam.add_image(**sound), poses, 1) < 0.005
        assert slam.finish() is slam.finish() and len(slam.finish().stamps) == 2
        with pytest.raises(InputError, match="closed"):
            slam.add_image(**sound | {"stamp": 2.0})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"camera": (1, 2, 3)}, "must be 4 finite numbers"),
        ({"camera": "missing.yaml"}, "missing.yaml"),
        ({"depth": "sonar"}, "sonar is not a file"),
        ({"depth": "stereo"}, "both cameras"),
        ({"depth_scale": 0}, "must be positive"),
        ({"camera_from_imu": 2 * np.eye(4)}, "not a rigid transform"),
        ({"parameters": {"tracking.pionts": 5}}, "tracking.pionts"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Slam(**{"camera": LENS, "depth": "sensor"} | arguments)


def test_a_pair_and_an_imu_that_starts_late_give_level_odometry(tmp_path):
    footage = filmed(walk(16, 0.1), replace(STEREO_RIG, imu=IMU))
    right, lines = STEREO_RIG.right, []
    for name, lens, key, pose in (
        ("cam0", CAMERA, "T_cam_imu", IMU.camera_from_imu),
        ("cam1", right.camera, "T_cn_cnm1", right.left_from_right.inverse()),
    ):
        lines.append(
            f"{name}:\n  camera_model: pinhole\n  resolution: [320, 240]\n"
            f"  intrinsics: {[lens.fx, lens.fy, lens.cx, lens.cy]}\n  distortion_model: radtan\n"
            f"  distortion_coeffs: {list(lens.distortion or (0, 0, 0, 0))}\n"
            f"  {key}: {matrix(pose).tolist()}\n"
        )
    (path := tmp_path / "camchain.yaml").write_text("".join(lines))
    with Slam(path, "stereo") as slam:
        for k, frame in enumerate(footage):
            for stamp_ns, *reading in zip(*vars(frame.imu).values(), strict=True) if k else ():
                slam.add_imu(stamp_ns / 1e9, *reading)
            state = slam.add_image(frame.stamp_ns / 1e9, frame.image, right=frame.right)
    up = state.odom_from_camera[2, :3] @ footage.footage.poses[-1].rotation[2]
    assert np.degrees(np.arccos(up)) < 1 and error(state, footage.footage.poses, 15) < 0.02


def test_wheels_give_one_camera_its_metres():
    footage = filmed(poses := loop(16, laps=0.15), WHEELED_RIG, wheels=Wheels())
    with Slam(LENS, DEMO_MODEL, base_from_camera=matrix(MOUNT)) as slam:
        for frame in footage:
            wheels = matrix(frame.odom_from_base)
            state = slam.add_image(frame.stamp_ns / 1e9, frame.image, odom_from_base=wheels)
    assert state.metric and error(state, poses, 15) < 0.05
