"""Comparing what two sources state about one part of the rig."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration.stated import Calibration
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.sensors.rig import imu_of, right_camera
from simsync_ros.vision.sensors import Rig

# Beyond these, two calibrations or a drawing and a calibration are not of one device.
_MOST_SHARE = 0.03
_MOST_DEGREES, _MOST_METRES = 5.0, 0.05
_LEVEL, _UPWARDS = 0.25, 0.3  # sines of an axis's elevation
_DOWNWARDS = -0.5


def compare_sources(rig: Rig, sources: Sequence[Calibration], rectified: bool, warn: Warn) -> None:
    """Warn where the input's own calibration contradicts the one that was put before it."""
    if len(sources) < 2:
        return
    own, camera = sources[-1], rig.camera

    def differs(subject: str, how: str) -> None:
        warn(
            f"stated {subject}",
            f"the calibration in use and the input's own differ in {subject}: {how}; check that it "
            "is for this camera",
        )

    # What the input does not state, or states wrongly, may be why another calibration was given.
    with suppress(InputError):
        stated = own.left().camera((camera.width, camera.height), rectified)
        if how := lens_difference(camera, stated):
            differs("the lens", how)
    with suppress(InputError):
        if rig.right:
            size = rig.right.camera.width, rig.right.camera.height
            other = right_camera([own], size, rectified, lambda *_: None)
            used, given = (
                np.linalg.norm(x.left_from_right.translation) for x in (rig.right, other)
            )
            if abs(used / given - 1) > _MOST_SHARE:
                differs("the baseline", f"{used:.4g} m against {given:.4g} m")
    with suppress(InputError):
        if rig.imu:
            pose = imu_of([own], rectified, {})[0].camera_from_imu
            if how := pose_difference(rig.imu.camera_from_imu, pose):
                differs("the IMU's pose", how)


def lens_difference(camera: Camera, other: Camera) -> str:
    """How two cameras differ in what they see, whatever their resolution; empty if they agree."""
    other = other.resized(camera.width, camera.height)
    if max(abs(camera.fx / other.fx - 1), abs(camera.fy / other.fy - 1)) > _MOST_SHARE:
        return f"a focal length of {camera.fx:.1f} px against {other.fx:.1f} px"
    apart = np.hypot(camera.cx - other.cx, camera.cy - other.cy)
    return f"principal points {apart:.0f} px apart" if apart > _MOST_SHARE * camera.width else ""


def pose_difference(pose: Sim3, other: Sim3) -> str:
    """How far apart two poses of one thing are; empty if they agree."""
    degrees = np.degrees(Rotation.from_matrix(pose.rotation.T @ other.rotation).magnitude())
    metres = np.linalg.norm(pose.translation - other.translation)
    is_near = degrees <= _MOST_DEGREES and metres <= _MOST_METRES
    return "" if is_near else f"{degrees:.0f} degrees and {metres:.2f} m apart"


def check_depth_lens(image_camera: Camera, depth_camera: Camera, warn: Warn) -> None:
    """For depth that its frame or name calls registered, with the cameras of both CameraInfos."""
    if how := lens_difference(image_camera, depth_camera):
        warn(
            "depth lens",
            f"depth is taken as registered by its frame or name, but the CameraInfos of image and "
            f"depth give {how}; use the driver's aligned depth, or set input.depth_registered",
        )


def check_axes(base_from_camera: Sim3, frame: str, warn: Warn) -> None:
    """Warn if a frame that is taken as optical has y level and z up, as one with body axes has."""
    _, y_up, z_up = base_from_camera.rotation[2]
    if "optical" not in frame and abs(y_up) < _LEVEL and z_up > _UPWARDS:
        warn(
            "axes",
            f"by TF, the camera {frame} looks upwards and lies on its side, which spoils the grid; "
            "if that frame has x forward and z up, set frames.camera_axes to body",
        )


def check_gravity(rig: Rig, accelerations: Array, warn: Warn) -> None:
    """Warn if the first readings (k, 3) put the robot, or else the camera, upside down."""
    if rig.imu is None:
        return
    up = rig.imu.camera_from_imu.rotation @ accelerations.mean(axis=0)
    height = (rig.base_from_camera.rotation @ up)[2] if rig.base_from_camera else -up[1]
    if height < _DOWNWARDS * np.linalg.norm(up):
        warn(
            "IMU sign",
            f"by the IMU, the {'base' if rig.base_from_camera else 'camera'} is upside down; if it "
            "is not, the accelerations have the opposite sign, as an iPhone's do: change "
            "input.imu_negated",
        )
