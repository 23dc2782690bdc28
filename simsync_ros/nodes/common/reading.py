"""What the parameters mean for reading sensors, live or from a recording. Imports without ROS."""

from pathlib import Path
from typing import Any

from simsync_ros.config import SENSOR, STEREO
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.transforms import parse_mount
from simsync_ros.io.sensors.gnss import parse_antenna
from simsync_ros.io.sensors.rig import FrameNames
from simsync_ros.nodes.common.input_settings import InputSettings
from simsync_ros.nodes.common.settings import Settings


def read_options(settings: Settings) -> dict[str, Any]:
    """The options of `open_sequence` that the parameters give."""
    given = settings.input
    return {
        "calibration": Path(given.calibration).expanduser() if given.calibration else None,
        "rectified": given.rectified,
        "mask": Path(given.mask).expanduser() if given.mask else None,
        "masks": Path(given.masks).expanduser() if given.masks else None,
        "names_unused": True,
        "start": settings.player.start,
        "end": settings.player.end or None,
        "with_depth": settings.depth.source == SENSOR,
        "depth_scale": given.depth_scale or None,
        "depth_registered": given.depth_registered,
        "depth_offset": given.depth_offset or settings.player.depth_offset,
        "depth_tolerance": given.depth_tolerance,
        "baseline": given.baseline,
        "with_stereo": settings.depth.source == STEREO,
        "stereo_tolerance": given.stereo_tolerance,
        "with_imu": given.imu,
        "imu_offset": given.imu_offset,
        "imu_noise": imu_noise(given),
        "odometry": given.odometry or None,
        "odometry_offset": given.odometry_offset,
        "gnss": given.gnss or None,
        "gnss_offset": given.gnss_offset,
        "antenna": parse_antenna(given.antenna),
        "mount": parse_mount(given.mount),
        "frames": frame_names(settings),
    }


def frame_names(settings: Settings) -> FrameNames:
    """The frames in TF."""
    frames = settings.frames
    axes = BODY_FROM_OPTICAL if frames.camera_axes == "body" else Sim3()
    return FrameNames(frames.base, frames.odom, frames.camera, axes)


def imu_noise(settings: InputSettings) -> dict[str, float]:
    """The densities that the parameters set, by their names in `ImuNoise`."""
    return {name: value for name, value in vars(settings.imu_noise).items() if value}
