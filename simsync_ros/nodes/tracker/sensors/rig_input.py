"""The rig, from the parameters, a calibration file, CameraInfo and TF."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from sensor_msgs.msg import CameraInfo

from simsync_ros.arrays import Array
from simsync_ros.config import STEREO
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.datasets.lens_guess import AUTO, guess_camera
from simsync_ros.io.formats.calibration import open_calibration
from simsync_ros.io.formats.calibration.camera_info import is_rectified, lens_from_info
from simsync_ros.io.formats.calibration.stated import Calibration, Lens, OneLens, Size, size_of
from simsync_ros.io.formats.transforms import parse_mount
from simsync_ros.io.sensors import rig as parts
from simsync_ros.io.sensors.agreement import compare_sources
from simsync_ros.io.sensors.frame_names import prefixed
from simsync_ros.io.sensors.side_by_side import is_for_halves
from simsync_ros.nodes.common import sensor_topics, topics
from simsync_ros.nodes.common.conversions import stamp_of
from simsync_ros.nodes.common.health import Health
from simsync_ros.nodes.common.reading import frame_names, imu_noise
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.tracker.sensors.inbox import Arrival
from simsync_ros.nodes.tracker.sensors.listener import Listener, info_topic
from simsync_ros.nodes.tracker.sensors.motion_input import MotionInput
from simsync_ros.nodes.tracker.sensors.transforms import TransformTree
from simsync_ros.vision.sensors import Rig

_FRAMES_BETWEEN_COMPARISONS = 30
_LENS_TOLERANCE = 0.02  # a focusing lens changes its calibration a little in every message


class RigInput:
    """Driven by the tracking thread, but for the CameraInfo callbacks."""

    def __init__(
        self,
        node: SimsyncNode,
        transforms: TransformTree,
        motion: MotionInput,
        health: Health,
        wake: Callable[[], None],
    ) -> None:
        self._settings = settings = node.settings.input
        self._transforms, self._motion, self._health = transforms, motion, health
        self._wake = wake
        self._names, self._mount = frame_names(node.settings), parse_mount(settings.mount)
        self._is_stereo = node.settings.depth.source == STEREO
        image_topic = node.resolve_topic_name(topics.IMAGE.name)
        right_topic = node.resolve_topic_name(sensor_topics.RIGHT_IMAGE.name)
        self._rectified = settings.rectified or is_rectified(image_topic)
        self._mask = parts.read_mask(Path(settings.mask).expanduser()) if settings.mask else None
        file = Path(settings.calibration).expanduser()
        self.guesses = settings.calibration == AUTO
        if self.guesses and self._is_stereo:
            raise InputError("input.calibration is `auto`, but a stereo pair needs a calibration")
        has_file = settings.calibration and not self.guesses
        cameras = image_topic, right_topic if self._is_stereo else ""
        self._files: list[Calibration] = [open_calibration(file, cameras)] if has_file else []
        self._sized: tuple[Size, bool] | None = None  # the frames' size, and whether they are pairs
        self.lens = self._files[0].left() if self._files else None
        self.error = ""  # what is wrong with the last CameraInfo
        self._estimate: Camera | None = None  # the mapper's, in place of the first guess
        self._info: CameraInfo | None = None
        self._right_info: CameraInfo | None = None
        self._rig: Rig | None = None
        self._frames_seen, self._was_placed = 0, False
        # What a file makes unnecessary is still heard, to be compared with it.
        self._needs_right = self._is_stereo and not any(file.right() for file in self._files)
        self._needs_left = not settings.calibration or self._needs_right
        self._left: Listener | None = None
        self._right: Listener | None = None
        if self._is_stereo:
            topic = info_topic(node, sensor_topics.RIGHT_IMAGE, sensor_topics.RIGHT_INFO)
            self._right = Listener(node, topic, self._on_right_info)
        if not self.guesses:
            self._left = Listener(node, topics.CAMERA_INFO, self._on_info)
        else:
            topics.ESTIMATED_CAMERA.subscribe(node, self._on_estimate)

    def listeners(self) -> list[tuple[Listener, bool]]:
        """Each listener, and whether a message from it is still needed."""
        needs = (
            (self._left, self._needs_left and not self._info and not self.error),
            (self._right, self._needs_right and not self._right_info),
        )
        return [(listener, is_needed) for listener, is_needed in needs if listener]

    def holds_pair(self, frame: Array) -> bool:
        """Whether a frame is two images side by side, by the calibration."""
        if not self._files:
            return self.lens is not None and is_for_halves(OneLens(self.lens), frame)
        if self._sized is None or self._sized[0] != size_of(frame):
            (width, height), is_pair = size_of(frame), is_for_halves(self._files[0], frame)
            size = width // (1 + is_pair), height
            self._files = [self._files[0].for_size(size)]
            self.lens = self._files[0].left()
            self.lens.camera(size, self._rectified)  # after a misfit, the next frame is asked too
            self._sized = size_of(frame), is_pair
        return self._sized[1]

    def drivers(self, arrival: Arrival) -> parts.DriverCalibration:
        """What the drivers have published by the time of an image."""
        header, partner = arrival.image.header, arrival.partner
        return parts.DriverCalibration(
            partial(self._transforms.lookup, stamp_ns=stamp_of(header.stamp)),
            self._names,
            header.frame_id.lstrip("/"),
            self._info,
            self._right_info,
            partner.header.frame_id.lstrip("/") if partner else "",
            self._motion.imu_frame,
            self._motion.imu_noise,
        )

    def awaits(self, arrival: Arrival) -> bool:
        """Whether a part of the first rig, which may come just after the image, is missing."""
        if self._rig:
            return False
        drivers = self.drivers(arrival)
        sources = [*self._files, drivers]
        try:
            return (
                (self._is_stereo and not any(source.right() for source in sources))
                or (self._settings.imu and not any(s.imu().raw_from_imu for s in sources))
                or (bool(self._settings.odometry) and not (self._mount or drivers.mount()))
            )
        except InputError:
            return False  # `rig` names the fault

    def rig(self, arrival: Arrival, size: Size, right_size: Size | None) -> tuple[Rig, bool]:
        """The rig of an image, and whether it differs from the one before."""
        estimate = self._estimate
        fits = estimate is not None and (estimate.width, estimate.height) == size
        lens = self.lens or Lens(estimate if estimate and fits else guess_camera(size))
        camera = parts.left_camera(lens, size, self._rectified, self._health.warn)
        rig, drivers = self._rig, self.drivers(arrival)
        is_new = rig is None or not _same_lens(camera, rig.camera)
        has_changed = is_new and rig is not None
        # TF may come after the first images, and contradict the baseline.
        is_placed = self._was_placed or (self._needs_right and bool(drivers.right_by_tf()))
        if rig is None or is_new or is_placed != self._was_placed:
            rig, self._was_placed = self._assembled(camera, right_size, drivers), is_placed
        if self._files and self._frames_seen % _FRAMES_BETWEEN_COMPARISONS == 0:
            compare_sources(rig, [*self._files, drivers], self._rectified, self._health.warn)
        self._frames_seen += 1
        if rig.base_from_camera is None:
            rig = replace(rig, base_from_camera=self._mount or self._mount_by(drivers))
        self._rig = rig
        return rig, has_changed

    def _on_estimate(self, message: CameraInfo) -> None:
        with suppress(InputError):  # the guess stays
            self._estimate = lens_from_info(message).raw

    def _assembled(
        self, camera: Camera, right_size: Size | None, drivers: parts.DriverCalibration
    ) -> Rig:
        sources = [*self._files, drivers]
        rig = Rig(camera, None if self._mask is None else parts.fit_mask(self._mask, camera))
        if self._is_stereo:
            size = right_size or (camera.width, camera.height)
            right = parts.right_camera(
                sources, size, self._rectified, self._health.warn, self._settings.baseline
            )
            rig = replace(rig, right=right)
        if self._settings.imu:
            imu, delay = parts.imu_of(sources, self._rectified, imu_noise(self._settings))
            rig, self._motion.imu_delay = replace(rig, imu=imu), delay
        return rig

    def _mount_by(self, drivers: parts.DriverCalibration) -> Sim3 | None:
        mount = None
        with suppress(InputError):  # the odometry output reports a faulty transform
            mount = drivers.mount()
        if mount is None and (advice := prefixed(self._transforms.frames(), base=self._names.base)):
            self._health.warn("mount prefix", f"TF has no {self._names.base}; {advice}")
        if mount is None and self._settings.odometry:
            raise InputError(
                f"odometry needs the camera's pose on {self._names.base}; publish it in TF, or set "
                "input.mount"
            )
        return mount

    def _on_info(self, info: CameraInfo) -> None:
        if self._info is not None and not self.error and _same_numbers(info, self._info):
            self._info = info  # most drivers repeat it with every image
            return
        try:
            lens = lens_from_info(info)
        except InputError as error:
            if self._needs_left:
                self.error = f"camera_info was refused: {error} (input.calibration)"
            return
        self._info, self.error = info, ""
        if not self._files:
            self.lens = lens
        self._wake()

    def _on_right_info(self, info: CameraInfo) -> None:
        self._right_info = info


def _same_numbers(info: CameraInfo, other: CameraInfo) -> bool:
    def numbers(one: CameraInfo) -> tuple[object, ...]:
        sizes = one.width, one.height, one.binning_x, one.binning_y, one.roi
        return *sizes, one.distortion_model, *map(bytes, (one.d, one.k, one.r, one.p))

    return numbers(info) == numbers(other)


def _same_lens(camera: Camera, other: Camera) -> bool:
    def shape(lens: Camera) -> tuple[object, ...]:
        return lens.width, lens.height, lens.model, len(lens.distortion)

    return camera == other or (
        shape(camera) == shape(other)
        and np.allclose(camera.matrix, other.matrix, rtol=_LENS_TOLERANCE)
        and np.allclose(camera.distortion, other.distortion, atol=_LENS_TOLERANCE)
    )
