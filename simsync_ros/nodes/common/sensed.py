"""Keyframes with the measurements of further sensors, to messages and back."""

from dataclasses import astuple, replace

import numpy as np

from simsync_ros import msg
from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import conversions
from simsync_ros.nodes.common.conversions import packed, unpacked
from simsync_ros.vision.records import DepthKind, Disparities, Keyframe
from simsync_ros.vision.sensors import Imu, ImuNoise, ImuSamples, OdometryPoses, Readings


def sensed_message(
    keyframe: Keyframe, frame: str, mount: Sim3, mounted: bool
) -> msg.SensedKeyframe:
    """All of a keyframe as a message, with `map_id` left to the sender."""
    plain = conversions.keyframe_message(keyframe, frame, mount, mounted)
    message, readings = msg.SensedKeyframe(keyframe=plain), keyframe.readings or Readings()
    if seen := keyframe.disparities:
        message.disparity_deviations = packed(seen.deviations, np.float32)
        message.row_error = float(seen.row_error_px)
    if imu := readings.imu:
        message.camera_from_imu = conversions.transform_message(imu.camera_from_imu)
        message.imu_noise = packed(np.array(astuple(imu.noise)), np.float64)
    if samples := readings.samples:
        message.imu_stamps = samples.stamps_ns.tolist()
        message.imu_readings = packed(np.hstack([samples.rates, samples.accelerations]), np.float64)
    if odometry := readings.odometry:
        message.odometry_stamps = odometry.stamps_ns.tolist()
        message.odometry_poses = packed(odometry.poses, np.float64)
    return message


def adds_nothing(message: msg.SensedKeyframe) -> bool:
    """Whether the plain keyframe says it all."""
    return not (message.disparity_deviations or message.imu_noise or message.odometry_stamps)


def keyframe_from(message: msg.SensedKeyframe, guessed_unit: bool = False) -> Keyframe:
    """The record in a SensedKeyframe message."""
    keyframe = conversions.keyframe_from(message.keyframe)
    if message.disparity_deviations:
        deviations = unpacked(message, "disparity_deviations", np.float32, (len(keyframe.points),))
        if (deviations <= 0).any():
            raise InputError("its disparity_deviations are not all positive")
        seen = Disparities(keyframe.inverse_depths, deviations, message.row_error, guessed_unit)
        keyframe = replace(keyframe, depth_kind=DepthKind.STEREO, disparities=seen)
    imu = samples = odometry = None
    if message.imu_noise:
        noise = ImuNoise(*unpacked(message, "imu_noise", np.float64, (4,)).tolist())
        if not all(0 <= density < np.inf for density in astuple(noise)):
            raise InputError(f"its imu_noise is {astuple(noise)}")
        imu = Imu(conversions.pose_from(message.camera_from_imu), noise)
    if message.imu_stamps:
        stamps, values = _series(message, "imu_stamps", "imu_readings", (6,))
        samples = ImuSamples(stamps, values[:, :3], values[:, 3:])
    if message.odometry_stamps:
        odometry = OdometryPoses(*_series(message, "odometry_stamps", "odometry_poses", (3, 4)))
    return replace(keyframe, readings=Readings(imu, samples, odometry) if imu or odometry else None)


def _series(
    message: msg.SensedKeyframe, stamps: str, name: str, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    stamps_ns = unpacked(message, stamps, np.int64, (-1,))
    values = unpacked(message, name, np.float64, (len(stamps_ns), *shape))
    if (np.diff(stamps_ns) <= 0).any() or not np.isfinite(values).all():
        raise InputError(f"its {name} are not finite, or not in the order of time")
    return stamps_ns, values
