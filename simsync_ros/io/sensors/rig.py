"""The parts of a rig, each from the first source of calibration that states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration.camera_info import lens_from_info
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    Size,
    StatedImu,
    fit_camera,
    naming,
    pose_by_projection,
)
from simsync_ros.io.formats.images import MAX_IMAGE_BYTES, decode_color
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.text.decoding import read_bytes
from simsync_ros.vision.sensors import Imu, ImuNoise, RightCamera

_BASELINES = (0.001, 5.0)  # m
_LONGEST_USUAL_BASELINE = 1.5  # m; a longer one could be in centimetres or inches
_LEAST_MILLIMETRE_BASELINE = 10.0  # between the two, a number could be centimetres as well
_BASELINES_NAMED, _BASELINES_REFUSED = 0.02, 0.05  # shares; TF often holds the nominal length
_LEAST_AXIS_COSINE = 0.7
_FARTHEST_IMU = 5.0  # m from the camera
SAME_STAMP_NS = 10**6  # between an image and its own mask, which allows for rounding in names
_BLACK = 1 / 16  # of the brightest value, which allows for JPEG and for masks of 0 and 1


@dataclass(frozen=True, eq=False)
class FrameNames:
    """Where the robot's frames are in TF."""

    base: str = "base_link"
    odom: str = "odom"
    camera: str = ""  # in place of the images' own
    frame_from_optical: Sim3 = field(default_factory=Sim3)  # for cameras with other axes in TF


@dataclass(frozen=True, eq=False)
class DriverCalibration(Calibration):
    """What the drivers publish: CameraInfo, and TF from the camera to the other sensors."""

    lookup: Callable[[str, str], Sim3 | None]  # the first frame from the second
    names: FrameNames
    image_frame: str
    info: Any = None
    right_info: Any = None
    right_frame: str = ""
    imu_frame: str = ""
    imu_noise: ImuNoise | None = None

    def left(self) -> Lens:
        """The camera of its CameraInfo."""
        if self.info is None:
            raise InputError("there is no CameraInfo")
        with naming(f"the CameraInfo of {self.image_frame or 'the camera'}"):
            return lens_from_info(self.info)

    def right(self) -> tuple[Lens, Sim3] | None:
        """The baseline is that in P, or else that of TF."""
        if self.info is None or self.right_info is None:
            return None
        left = self.left()
        with naming("the right camera"):
            right = lens_from_info(self.right_info)
        by_tf = self.right_by_tf()
        if left.position[0] > 0 and not right.position.any():
            # An OAK's driver puts the right camera's Tx into the left one's P.
            is_named_so = "left" in self.image_frame and "right" in self.right_frame
            if by_tf.translation[0] > 0 if by_tf else is_named_so:
                right = replace(right, position=2 * left.position)
        if by_tf and (left.position == right.position).all():
            return right, by_tf
        is_stated = (left.position != right.position).any() or self.right_frame == self.image_frame
        return (right, pose_by_projection(left, right)) if is_stated else None

    def right_by_tf(self) -> Sim3 | None:
        """`left_from_right`, if TF puts the cameras apart."""
        pose = self.camera_from_optical(self.right_frame)
        return pose if pose and np.linalg.norm(pose.translation) >= _BASELINES[0] else None

    def imu(self) -> StatedImu:
        """The IMU's pose by TF, and its noise by its messages."""
        return StatedImu(self.camera_from(self.imu_frame), self.imu_noise)

    def camera_from(self, frame: str) -> Sim3 | None:
        """The pose of a frame in the camera's optical frame."""
        pose = self.lookup(self.names.camera or self.image_frame, frame) if frame else None
        return pose and self.names.frame_from_optical.inverse() @ pose

    def camera_from_optical(self, frame: str) -> Sim3 | None:
        """The same for another camera, whose frame is taken to have the axes of this one's."""
        pose = self.camera_from(frame)
        return pose and pose @ self.names.frame_from_optical

    def mount(self) -> Sim3 | None:
        """`base_from_camera`."""
        camera_from_base = self.camera_from(self.names.base)
        return camera_from_base and camera_from_base.inverse()


def left_camera(lens: Lens, size: Size, rectified: bool, warn: Warn) -> Camera:
    """The camera of images of this size."""
    camera, stated = lens.camera(size, rectified), lens.stated(rectified)
    if lens.is_sized and camera is not stated:
        warn(
            "size",
            f"scaled the calibration from {stated.width}x{stated.height} to the images' "
            f"{size[0]}x{size[1]}; if they are cropped, calibrate anew",
        )
    if rectified and any(camera.distortion):
        warn(
            "rectified",
            "the images are rectified, but the calibration has distortion and no projection "
            "matrix; unless it was made from these images, add its projection_matrix or use raw "
            "images, or they are undistorted twice",
        )
    return camera


def right_camera(
    sources: Sequence[Calibration], size: Size, rectified: bool, warn: Warn, baseline: float = 0.0
) -> RightCamera:
    """The second camera, for its images of this size. A `baseline` replaces the stated length."""
    for source in sources:
        if found := source.right():
            lens, raw_pose = found
            turn_left, turn_right = (
                one.camera_from_raw(rectified) for one in (source.left(), lens)
            )
            pose = turn_left @ raw_pose @ turn_right.inverse()
            guessed = not baseline and bool(
                np.linalg.norm(pose.translation) > _LONGEST_USUAL_BASELINE
            )
            if baseline and (length := np.linalg.norm(pose.translation)):
                pose = Sim3(1.0, pose.rotation, pose.translation * baseline / length)
            pose = _checked_baseline(pose, warn)
            if not baseline and isinstance(source, DriverCalibration):
                _compare_baselines(pose, source.right_by_tf(), warn)
            with naming("the right camera"):
                return RightCamera(lens.camera(size, rectified), pose, guessed)
    raise InputError(
        "stereo needs the right camera and its baseline: from its CameraInfo, with the baseline "
        "in P or in TF, or from a calibration of the pair, such as Kalibr's chain, ROS's left.yaml "
        "with right.yaml beside it, or the VINS-Fusion settings that have body_T_cam1"
    )


def unsynchronised(lag: float) -> str:
    """What to say of a right image that was taken `lag` seconds before the left one."""
    return (
        f"the cameras are not synchronised, as the nearest right image is stamped {lag:+.4f} s "
        "before the left; trigger them together, or raise input.stereo_tolerance if only their "
        "stamps differ"
    )


def imu_of(
    sources: Sequence[Calibration], rectified: bool, given_noise: Mapping[str, float]
) -> tuple[Imu, float]:
    """The IMU, and the seconds by which its stamps are later than the camera's."""
    noise = None
    placed: tuple[Sim3, float] | None = None
    for source in sources:
        stated = source.imu()
        noise = noise or stated.noise
        if stated.raw_from_imu and not placed:
            # TF refers to the frame of the images themselves, a file to that of the raw ones.
            is_turned = rectified and not isinstance(source, DriverCalibration)
            turn = source.left().camera_from_raw(True) if is_turned else Sim3()
            placed = turn @ stated.raw_from_imu, stated.delay
    if not placed:
        raise InputError(
            "the IMU's pose on the camera is unknown; give TF between their frames, or a "
            "calibration file that has it, such as Kalibr's camchain-imucam.yaml"
        )
    if (distance := np.linalg.norm(placed[0].translation)) > _FARTHEST_IMU:
        raise InputError(f"the IMU is {distance:.3g} m from the camera; give its pose in metres")
    return Imu(placed[0], replace(noise or ImuNoise(), **given_noise)), placed[1]


def read_mask(path: Path | str) -> Array:
    """(H, W) bool that is False where an image is black."""
    with naming(path):
        mask = not_black(decode_color(read_bytes(path, MAX_IMAGE_BYTES)))
        if not mask.any():
            raise InputError("the mask is all black, so it would hide the whole image")
    return mask


def not_black(image: Array) -> Array:
    """The mask (H, W) that an image (H, W, 3) stands for."""
    brightness = image.max(axis=2)
    return brightness > _BLACK * brightness.max()


def fit_mask(mask: Array, camera: Camera) -> Array:
    """The mask at the size of the camera's images."""
    height, width = mask.shape
    try:
        fit_camera(camera, width, height)
    except InputError:
        raise InputError(
            f"the mask is {width}x{height}, but the images are {camera.width}x{camera.height}"
        ) from None
    size = camera.width, camera.height
    return cv2.resize(mask.astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0.99


def _compare_baselines(by_projection: Sim3, by_tf: Sim3 | None, warn: Warn) -> None:
    """The map's size follows the baseline, and no image can tell which of two is right."""
    if by_tf is None:
        return
    used, other = (float(np.linalg.norm(pose.translation)) for pose in (by_projection, by_tf))
    apart = abs(used / other - 1)
    text = (
        f"the stereo baseline is {used:.4g} m by CameraInfo's P and {other:.4g} m by TF; correct "
        "the wrong one, or set input.baseline to the true length"
    )
    if apart > _BASELINES_REFUSED:
        raise InputError(text)
    if apart > _BASELINES_NAMED:
        warn("baselines", text)


def _checked_baseline(left_from_right: Sim3, warn: Warn) -> Sim3:
    shift = left_from_right.translation
    length = float(np.linalg.norm(shift))
    if length < _BASELINES[0]:
        raise InputError(
            "the stereo baseline is zero; the right camera's P[3] must be -fx times the baseline "
            "in metres, or TF or the calibration file must hold it"
        )
    if length > _BASELINES[1]:
        if not _LEAST_MILLIMETRE_BASELINE <= length <= 1000 * _BASELINES[1]:
            raise InputError(f"a stereo baseline of {length:.3g} cannot be in metres, as it must")
        warn("baseline", f"the stereo baseline of {length:.4g} is taken to be in millimetres")
        shift = shift / 1000
    direction = int(np.abs(shift).argmax())
    if direction == 2 or left_from_right.rotation[2, 2] < _LEAST_AXIS_COSINE:
        raise InputError(
            "by the calibration, the two cameras do not stand side by side and look the same "
            "way; check that their frames have optical axes"
        )
    if direction == 0 and shift[0] < 0:
        raise InputError(
            f"by the calibration, the right camera is {-shift[0]:.3g} m to the left of the other: "
            "the cameras are swapped, or the baseline has the wrong sign"
        )
    return Sim3(1.0, left_from_right.rotation, shift)
