"""ORB-SLAM3 on a recording at the camera's rate, as a process of its own, for live.py.

    python benchmarks/orbslam_peer.py PEER RECORDING OUT [--depth sensor|stereo] [--imu]

PEER is a folder outside the project with the wheel pyorbslam3, which is GPL, and words.txt. OUT
gets live.txt and trajectory.txt, both of the left camera, and cost.json with the frames' count, the
peak memory, and the CPU time from the first frame on, which leaves out loading the vocabulary.
"""

import argparse
import json
import os
import resource
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from simsync_ros.config import SENSOR, STEREO
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory, write_trajectory
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

WORDS = "words.txt"
_LEAD_NS = 10**10  # its clock starts this long before the first image, as its stamps are doubles
_MAPPING_SECONDS = 2.0  # for its mapping thread to finish
_VIEWER = (
    *("KeyFrameSize", "KeyFrameLineWidth", "GraphLineWidth", "PointSize", "CameraSize"),
    *("CameraLineWidth", "ViewpointX", "ViewpointY", "ViewpointZ", "ViewpointF"),
)


def _lens(section: str, camera: Camera) -> dict[str, float]:
    names = "fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"
    values = camera.fx, camera.fy, camera.cx, camera.cy, *(camera.distortion or [0] * 4)
    return {f"{section}.{name}": float(value) for name, value in zip(names, values, strict=False)}


def _settings(rig: Rig, depth: str | None, first: list[Frame]) -> dict[str, Any]:
    """What the rig does not say is as in ORB-SLAM3's examples for TUM, EuRoC and KITTI."""
    camera, is_wide = rig.camera, rig.camera.width > 1000
    values = _lens("Camera1", camera) | {f"Viewer.{name}": 1.0 for name in _VIEWER}
    values |= {
        "File.version": '"1.0"',
        "Camera.type": '"PinHole"',
        "Camera.width": camera.width,
        "Camera.height": camera.height,
        "Camera.RGB": 1,
        "Camera.fps": _hertz(frame.stamp_ns for frame in first),
        "ORBextractor.nFeatures": 2000 if is_wide else 1000,
        "ORBextractor.scaleFactor": 1.2,
        "ORBextractor.nLevels": 8,
        "ORBextractor.iniThFAST": 20,
        "ORBextractor.minThFAST": 7,
    }
    if depth == SENSOR:
        values |= {"Stereo.ThDepth": 40.0, "Stereo.b": 0.0775, "RGBD.DepthMapFactor": 1.0}
    if right := rig.right:
        values |= _lens("Camera2", right.camera)
        values["Stereo.ThDepth"] = 35.0 if is_wide else 60.0
        values["Stereo.T_c1_c2"] = right.left_from_right
    if imu := rig.imu:
        values |= {
            "IMU.T_b_c1": imu.camera_from_imu.inverse(),
            "IMU.NoiseGyro": imu.noise.gyroscope,
            "IMU.NoiseAcc": imu.noise.accelerometer,
            "IMU.GyroWalk": imu.noise.gyroscope_walk,
            "IMU.AccWalk": imu.noise.accelerometer_walk,
            "IMU.Frequency": float(_hertz(first[-1].imu.stamps_ns)),
        }
    return values


def _hertz(stamps_ns: Iterable[int]) -> int:
    return round(1e9 / np.median(np.diff(list(stamps_ns))))


def _opencv_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12f}"
    if isinstance(value, int | str):
        return str(value)
    data = [*np.c_[value.rotation, value.translation].ravel().tolist(), 0.0, 0.0, 0.0, 1.0]
    return f"!!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: {data}"


def _track(slam: Any, frame: Frame, depth: str | None, zero_ns: int, waiting: list[Any]) -> Any:
    """It takes no reading from after the image, so those stay `waiting`."""
    seconds = (frame.stamp_ns - zero_ns) / 1e9
    if imu := frame.imu:
        waiting.extend(np.c_[(imu.stamps_ns - zero_ns) / 1e9, imu.rates, imu.accelerations])
    readings = [row for row in waiting if row[0] <= seconds]
    del waiting[: len(readings)]
    if depth == STEREO:
        grey = [cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in (frame.image, frame.right)]
        return slam.track_stereo(*grey, seconds, readings)
    grey = cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY)
    if depth == SENSOR:
        metres = cv2.resize(frame.depth, grey.shape[::-1], interpolation=cv2.INTER_NEAREST)
        return slam.track_rgbd(grey, metres, seconds, readings)
    return slam.track_monocular(grey, seconds, readings)


def run(peer: Path, recording: Path, out: Path, depth: str | None, imu: bool) -> None:
    """It gets every frame, late if it is slow; with RGB-D, only those that have a depth image."""
    sys.path.append(str(peer))
    import pyorbslam3

    sequence = open_sequence(
        recording, with_depth=depth == SENSOR, with_stereo=depth == STEREO, with_imu=imu
    )

    def frames() -> Iterable[Frame]:
        return (frame for frame in sequence if depth != SENSOR or frame.depth is not None)

    first = [frame for _, frame in zip(range(10), frames(), strict=False)]
    lines = [f"{k}: {_opencv_text(v)}\n" for k, v in _settings(sequence.rig, depth, first).items()]
    (out / "settings.yaml").write_text("%YAML:1.0\n" + "".join(lines))
    sensor = "IMU_" * imu + {SENSOR: "RGBD", STEREO: "STEREO", None: "MONOCULAR"}[depth]
    slam = pyorbslam3.Slam(peer / WORDS, out / "settings.yaml", getattr(pyorbslam3.Sensor, sensor))

    live, count, start, zero_ns = {}, 0, time.monotonic(), first[0].stamp_ns - _LEAD_NS
    waiting: list[Any] = []
    cpu_before = time.process_time()
    for frame in frames():
        time.sleep(max(start + (frame.stamp_ns - first[0].stamp_ns) / 1e9 - time.monotonic(), 0))
        count += 1
        if (result := _track(slam, frame, depth, zero_ns, waiting)).pose_valid:
            live[frame.stamp_ns] = np.array(result.pose_wc, float)
    poses = np.reshape(list(live.values()), (-1, 4, 4))
    as_reported = Trajectory(np.array(list(live), np.int64), poses[:, :3, :3], poses[:, :3, 3])
    write_trajectory(out / "live.txt", as_reported)

    time.sleep(_MAPPING_SECONDS)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    cost = {"frames": count, "cpu": time.process_time() - cpu_before, "megabytes": megabytes}
    (out / "cost.json").write_text(json.dumps(cost))
    slam.shutdown()
    slam.save_trajectory_euroc(str(out / "saved.txt"))  # of its largest map
    final = read_trajectory(out / "saved.txt", unit_ns=1)
    if sequence.rig.imu:  # then they are the IMU's poses
        final = final.of_mounted(sequence.rig.imu.camera_from_imu.inverse())
    write_trajectory(out / "trajectory.txt", replace(final, stamps_ns=final.stamps_ns + zero_ns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("peer", "recording", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--depth", choices=(SENSOR, STEREO))
    parser.add_argument("--imu", action="store_true")
    run(**vars(parser.parse_args()))
    os._exit(0)  # it may leave threads that never end
