"""Any recording as a calibrated sequence of frames."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, STEREO
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.equipment import (
    Equipment,
    UncalibratedError,
    calibrations,
    equip,
    imu_stream,
)
from simsync_ros.io.datasets.fixes import load_fixes, with_fixes
from simsync_ros.io.datasets.layouts import open_recording
from simsync_ros.io.datasets.leaps import with_leaps
from simsync_ros.io.datasets.lens_guess import AUTO
from simsync_ros.io.datasets.mask_folder import MaskFolder
from simsync_ros.io.datasets.recording import ReadOptions, Recording, Shot
from simsync_ros.io.formats.calibration.stated import Size, naming, size_of
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.io.sensors.agreement import check_gravity
from simsync_ros.io.sensors.brightness import Window
from simsync_ros.io.sensors.depth import Registration, check_shape, implausible_median
from simsync_ros.io.sensors.depth_or_picture import Content, content_by_values, not_depth
from simsync_ros.io.sensors.faults import Warn, warn_once
from simsync_ros.io.sensors.pictures import FRAMES_BETWEEN_LOOKS, check_picture
from simsync_ros.io.sensors.rig import fit_mask, unsynchronised
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Fix, Rig

_PROBED_FRAMES = 1000
_MAX_WARNINGS = 5
_FIRST_READINGS = 100
_LEAST_SERVED = 0.1  # share of the images

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Sequence:
    """Frames in the order of time, decoded as they are asked for.

    Damage after the first frame costs a warning and the frames it affects, not the whole run, so
    `len` is an upper bound. For a video it is the container's estimate.
    """

    name: str
    ground_truth: Trajectory | None
    _recording: Recording
    _options: ReadOptions
    _equipment: Equipment
    _registration: Registration | None
    _warn: Warn
    _masks: MaskFolder | None
    fixes: list[Fix] = field(default_factory=list)  # of a satellite receiver

    @property
    def rig(self) -> Rig:
        """The camera, and the sensors that were asked for."""
        return self._equipment.rig

    @property
    def camera(self) -> Camera:
        """The only camera, or the left one."""
        return self.rig.camera

    @property
    def guessed(self) -> bool:
        """Whether the camera is no more than a guess."""
        return self._equipment.guessed

    def __len__(self) -> int:
        return min(self._recording.count, self._options.max_frames or self._recording.count)

    def __iter__(self) -> Iterator[Frame]:
        return with_fixes(self._frames(), self.fixes)

    def _frames(self) -> Iterator[Frame]:
        defects = 0

        def attempt(load: Callable[[Shot], Array | None], shot: Shot, what: str) -> Array | None:
            nonlocal defects
            try:
                return load(shot)
            except InputError as error:
                if (defects := defects + 1) <= _MAX_WARNINGS:
                    _log.warning("skipped %s%s: %s", what, shot.origin, error)
                return None

        def left_image(is_ahead: bool, shot: Shot) -> Array:
            if is_ahead:
                raise InputError("its stamp is later than those of the images after it")
            if shot.stamp_ns <= previous_ns:
                raise InputError("its stamp is not later than the one before")
            return _sized(self._turned(shot.load_image()), self.camera)

        previous_ns, window, odometry = -1, Window(), self._equipment.odometry
        imu = imu_stream(self._equipment.readings, self._warn, self._options.imu_negated)
        odometry_offset_ns = round(self._options.odometry_offset * NANOSECONDS)
        served: Counter[str] = Counter()
        if self._options.names_unused:
            self._name_unused_sensors()
        try:
            for shot, is_ahead in with_leaps(
                islice(self._recording.shots(), self._options.max_frames)
            ):
                if (image := attempt(partial(left_image, is_ahead), shot, "")) is None:
                    continue
                right = attempt(self._right_image, shot, "the right image of ")
                previous_ns = shot.stamp_ns
                frame = Frame(
                    shot.stamp_ns,
                    window.eight_bits(image),
                    attempt(self._depth, shot, "the depth of "),
                    None if right is None else window.eight_bits(right),
                    imu.take(shot.stamp_ns),
                    odometry.at(shot.stamp_ns - odometry_offset_ns) if odometry else None,
                    attempt(self._mask, shot, "the mask of "),
                    odometry_noise=odometry.noise_at(shot.stamp_ns - odometry_offset_ns)
                    if odometry
                    else None,
                )
                if served["image"] % FRAMES_BETWEEN_LOOKS == 0:
                    check_picture(image, frame.image, self._warn)
                served.update(name for name, part in vars(frame).items() if part is not None)
                yield frame
        except InputError as error:
            _log.warning("stopped reading early: %s", error)
        if defects > _MAX_WARNINGS:
            _log.warning("skipped %d images of %s in all", defects, self.name)
        self._name_idle_sensors(served)

    def check_gravity(self) -> None:
        """Warn if the IMU's first readings put the camera upside down."""
        options = self._options
        if first := [reading[3:] for _, reading in self._equipment.readings[:_FIRST_READINGS]]:
            check_gravity(
                self.rig, np.array(first) * (-1 if options.imu_negated else 1), self._warn
            )

    def _name_unused_sensors(self) -> None:
        recording, options, unused = self._recording, self._options, []
        if recording.load_imu and not options.with_imu:
            unused.append("an IMU (--imu)")
        if recording.odometry_topics and not options.odometry:
            unused.append(f"odometry (--odometry {' or '.join(recording.odometry_topics)})")
        if recording.has_depth and not options.with_depth:
            unused.append("depth images (--depth sensor)")
        if recording.has_right and not options.with_stereo:
            unused.append("a second camera (--depth stereo)")
        if unused:
            self._warn("unused", f"in {self.name} but not used: {', '.join(unused)}")

    def _name_idle_sensors(self, served: Counter[str]) -> None:
        options = self._options
        for part, is_asked_for, sensor, offset in (
            ("depth", options.with_depth, "depth", "depth_offset"),
            ("right", options.with_stereo, "the right camera", "stereo_tolerance"),
            ("imu", options.with_imu, "the IMU", "imu_offset"),
            ("odom_from_base", options.odometry, "the odometry", "odometry_offset"),
        ):
            if is_asked_for and served[part] < _LEAST_SERVED * served["image"]:
                self._warn(
                    f"idle {part}",
                    f"{sensor} had something for only {served[part]} of {served['image']} images; "
                    f"check that it ran throughout, and input.{offset}",
                )

        if self._masks and served["mask"] < served["image"]:
            self._warn(
                "idle mask",
                f"{options.masks} has a mask for {served['mask']} of {served['image']} images; "
                "name each like its image, or by its stamp",
            )

    def _mask(self, shot: Shot) -> Array | None:
        if self._masks is None or (mask := self._masks.load(shot)) is None:
            return None
        turned = self._turned(mask)
        is_upright = (turned.shape[0] > turned.shape[1]) == (self.camera.height > self.camera.width)
        return fit_mask(turned if is_upright else mask, self.camera)

    def _turned(self, image: Array) -> Array:
        return np.ascontiguousarray(np.rot90(image, self._equipment.quarter_turns))

    def _depth(self, shot: Shot) -> Array | None:
        if not shot.load_depth:
            return None
        if self._registration:
            return self._registration(shot.load_depth())
        depth = shot.load_depth()
        if (depth.shape[0] > depth.shape[1]) != (self.camera.height > self.camera.width):
            depth = self._turned(depth)
        check_shape(depth, self.camera)
        return depth

    def _right_image(self, shot: Shot) -> Array | None:
        if self.rig.right is None:
            return None
        if not shot.load_right:
            raise InputError("there is none")
        if not _is_synchronised(shot, self._options):
            raise InputError(unsynchronised(shot.right_lag_ns / NANOSECONDS))
        return _sized(shot.load_right(), self.rig.right.camera)


class _Start(NamedTuple):
    first: Shot
    size: Size
    right_size: Size | None
    paired: Shot  # the first that has its depth or right image, if those are asked for


def open_sequence(path: Path | str, **options: Any) -> Sequence:
    """Open a recording in any layout, and check what can be checked now.

    The options are the fields of `ReadOptions`.
    """
    path, chosen, warn = Path(path), _checked(ReadOptions(**options)), warn_once()
    recording = open_recording(path, chosen)
    start = _probe(path, recording, chosen)
    equipment = equip(path, recording, chosen, (start.size, start.right_size), start.first, warn)
    registration = None
    if recording.load_depth_camera and (sensor := recording.load_depth_camera()):
        registration = Registration(sensor[0], equipment.rig.camera, sensor[1])
    truth = find_ground_truth(path, recording, chosen.ground_truth)
    masks = MaskFolder(chosen.masks) if chosen.masks else None
    sequence = Sequence(
        path.resolve().name, truth, recording, chosen, equipment, registration, warn, masks
    )
    sequence._mask(start.first)
    if (depth := sequence._depth(start.paired)) is not None:
        assert start.paired.load_depth
        as_recorded = start.paired.load_depth() if registration else depth
        if not chosen.depth_scale and content_by_values(as_recorded) is Content.PICTURE:
            raise InputError(f"{path}: {not_depth('--depth-scale')}")
        _check_unit(depth)
    return replace(sequence, fixes=load_fixes(path, recording, chosen))


def own_depth_source(path: Path | str, **options: Any) -> str | None:
    """`sensor` if a recording has depth images, else `stereo` if it has a calibrated pair."""
    path, chosen = Path(path), _checked(ReadOptions(**options))
    try:
        recording = open_recording(path, chosen)
    except InputError as error:
        try:  # a bag of several cameras may still have just one pair
            recording = open_recording(path, replace(chosen, with_stereo=True))
        except InputError:
            raise error from None
    if recording.has_depth:
        return SENSOR
    if recording.has_right and str(chosen.calibration) != AUTO:
        with suppress(UncalibratedError):
            recording = open_recording(path, replace(chosen, with_stereo=True))
            if any(source.right() for source in calibrations(path, recording, chosen)):
                return STEREO
    return None


def _checked(options: ReadOptions) -> ReadOptions:
    for name in ("depth_scale", "max_frames", "fps"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be positive, got {value}")
    if options.calibration is not None and options.intrinsics is not None:
        raise InputError("give --calibration or --intrinsics, not both")
    return options


def _probe(path: Path, recording: Recording, options: ReadOptions) -> _Start:
    """Decode the first image, and find the first one that has its partner."""
    first: tuple[Shot, Size] | None = None
    lags_ns = []
    limit = min(options.max_frames or _PROBED_FRAMES, _PROBED_FRAMES)
    for shot, is_ahead in with_leaps(islice(recording.shots(), limit)):
        if is_ahead:
            continue
        with naming(shot.origin):
            first = first or (shot, size_of(shot.load_image()))
            if shot.load_right and _is_synchronised(shot, options):
                return _Start(*first, size_of(shot.load_right()), shot)
        if shot.load_depth or not (options.with_depth or options.with_stereo):
            return _Start(*first, None, shot)
        lags_ns += [shot.right_lag_ns] if shot.load_right else []
    if first is None:
        raise InputError(f"{path} holds no images")
    if options.with_stereo:
        cause = unsynchronised(np.median(lags_ns) / NANOSECONDS) if lags_ns else "there are none"
        raise InputError(f"no image at the start of {path} has its right image: {cause}")
    raise InputError(
        f"no image at the start of {path} has a depth image within "
        f"{1000 * options.depth_tolerance:g} ms; see input.depth_offset and input.depth_tolerance"
    )


def _is_synchronised(shot: Shot, options: ReadOptions) -> bool:
    return abs(shot.right_lag_ns) <= options.stereo_tolerance * NANOSECONDS


def _sized(image: Array, camera: Camera) -> Array:
    if size_of(image) != (camera.width, camera.height):
        raise InputError(
            f"it is {image.shape[1]}x{image.shape[0]}, and the first image is "
            f"{camera.width}x{camera.height}"
        )
    return image


def _check_unit(depth: Array) -> None:
    if (median := implausible_median(depth)) is not None:
        _log.warning("the first depth image has a median of %.3g m; check --depth-scale", median)


def find_ground_truth(
    path: Path, recording: Recording, given: Path | str | None
) -> Trajectory | None:
    if given:
        return read_trajectory(given)
    if recording.load_ground_truth:
        return recording.load_ground_truth()
    beside = path.absolute().parent / f"{path.stem}-groundtruth.txt"  # as TUM names it for a bag
    return read_trajectory(beside) if beside.is_file() else None
