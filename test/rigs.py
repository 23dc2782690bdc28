"""Rendered rigs with a second camera, an IMU or wheels."""

from dataclasses import replace

import cv2
import numpy as np
from driving import CAMERA, MONOCULAR, drive, film

from simsync_ros.config import STEREO
from simsync_ros.evaluation import evaluate
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.trajectory import Trajectory, write_trajectory
from simsync_ros.parameters import override
from simsync_ros.sim.room import look, loop
from simsync_ros.sim.room.sensors import RigFootage
from simsync_ros.vision.sensors import Imu, Readings, Rig, RightCamera, joined

WITH_STEREO = override(MONOCULAR, {"depth.source": STEREO})
RAW_RIGHT = RightCamera(
    replace(CAMERA, fx=260.0, fy=261.0, cx=163.0, distortion=(-0.1, 0.02, 0, 0)),
    Sim3(1.0, exp_rotation(np.radians([1.0, -2.0, 0.5])), np.array([0.15, 0.004, -0.003])),
)
IMU = Imu(Sim3(1.0, exp_rotation(np.array([0.3, -1.2, 1.0])), np.array([0.05, -0.02, 0.03])))
MOUNT = look((0.1, 0, 1.2), 0, -10)
STEREO_RIG, INERTIAL_RIG = Rig(CAMERA, right=RAW_RIGHT), Rig(CAMERA, imu=IMU)
WHEELED_RIG = Rig(CAMERA, base_from_camera=MOUNT)


def walk(frames=50, laps=0.3):
    """Five seconds in the room at 10 Hz, with the bounce of a camera that is carried."""
    bounce = 0.08 * np.sin(np.outer(np.arange(frames) / 10, [2.3, 3.1, 4.3]))
    poses = loop(frames, laps=laps)
    return [replace(p, translation=p.translation + b) for p, b in zip(poses, bounce, strict=True)]


def filmed(poses, rig, where=None, **options):
    return RigFootage(film(poses, where, fps=10), rig, **options)


def mapped(frames, rig, config=MONOCULAR):
    run = drive(frames, config, rig)
    return run, run.mapper.solve(final=True)


def rigid_error_and_scale(result, truth):
    estimate = Trajectory(result.frame_stamps_ns, result.frame_rotations, result.frame_positions)
    scale = evaluate(estimate, truth, with_scale=True).truth_from_estimate.scale
    return evaluate(estimate, truth, with_scale=False).ate, 1 / scale


def write_euroc(folder, footage):
    """A footage with all three sensors as an EuRoC folder on the base, with `wheels.txt`."""
    rig, frames = footage.rig, list(footage)

    def write(sensor, pose, rows, description=""):
        (place := folder / "mav0" / sensor / "data").mkdir(parents=True)
        place.with_suffix(".csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
        pose = rig.base_from_camera @ pose
        data = [*np.c_[pose.rotation, pose.translation].ravel().tolist(), 0, 0, 0, 1]
        place.with_name("sensor.yaml").write_text(
            f"T_BS:\n  rows: 4\n  data: {data}\n{description}"
        )
        return place

    cameras = ("image", rig.camera, Sim3()), ("right", rig.right.camera, rig.right.left_from_right)
    for side, (field, lens, pose) in enumerate(cameras):
        description = (
            f"resolution: {[lens.width, lens.height]}\ncamera_model: pinhole\n"
            f"intrinsics: {[lens.fx, lens.fy, lens.cx, lens.cy]}\n"
            "distortion_model: radial-tangential\n"
            f"distortion_coefficients: {list(lens.distortion or (0, 0, 0, 0))}\n"
        )
        rows = [(frame.stamp_ns, f"{frame.stamp_ns}.png") for frame in frames]
        place = write(f"cam{side}", pose, rows, description)
        for frame, (_, name) in zip(frames, rows, strict=True):
            cv2.imwrite(str(place / name), getattr(frame, field)[..., ::-1])
    samples = joined([Readings(samples=frame.imu) for frame in frames]).samples
    rows = [
        (stamp, *rate, *force) for stamp, rate, force in zip(*vars(samples).values(), strict=True)
    ]
    write("imu0", rig.imu.camera_from_imu, rows)
    columns = zip(
        *((f.stamp_ns, f.odom_from_base.rotation, f.odom_from_base.translation) for f in frames),
        strict=True,
    )
    write_trajectory(folder / "wheels.txt", Trajectory(*map(np.array, columns)))
    write_trajectory(folder / "truth.txt", footage.footage.ground_truth)
    return folder
