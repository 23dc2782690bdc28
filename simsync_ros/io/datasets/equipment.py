"""A recording's rig and its sensors of motion, from what it holds and what the user gives."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.datasets.lens_guess import AUTO, guess_camera
from simsync_ros.io.datasets.recording import ReadOptions, Recording, Shot
from simsync_ros.io.datasets.tum import tum_camera
from simsync_ros.io.formats.calibration import CALIBRATION_FILE, open_calibration
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    OneLens,
    Size,
    make_lens,
    naming,
    pinhole_matrix,
)
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.io.sensors.agreement import compare_sources, pose_difference
from simsync_ros.io.sensors.bursts import Reading
from simsync_ros.io.sensors.faults import Warn
from simsync_ros.io.sensors.imu import ImuStream
from simsync_ros.io.sensors.odometry import OdometryStream
from simsync_ros.io.sensors.rig import fit_mask, imu_of, left_camera, read_mask, right_camera
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.sensors import Rig

_KINECT_FACTORY_FOCAL_LENGTH = 525.0
_LATEST_START_NS = 60 * NANOSECONDS  # of a sensor after the camera, if they share a clock


@dataclass(frozen=True, eq=False)
class Equipment:
    """What turns a recording's shots into frames."""

    rig: Rig
    quarter_turns: int  # to apply to the images, so that they fit the calibration
    readings: list[Reading]  # of the IMU, on the camera's clock
    odometry: OdometryStream | None
    guessed: bool  # whether the camera is no more than a guess


class UncalibratedError(InputError):
    """Nothing says what the camera is."""


def equip(
    path: Path,
    recording: Recording,
    options: ReadOptions,
    sizes: tuple[Size, Size | None],
    first: Shot,
    warn: Warn,
) -> Equipment:
    """Check and combine all that is fixed. `sizes` are those of the left and the right images."""
    size, right_size = sizes
    rectified = options.rectified or recording.rectified
    start_ns, sources = first.stamp_ns, []
    try:
        if str(options.calibration) != AUTO:
            sources = calibrations(path, recording, options)
    except UncalibratedError:
        if right_size or not options.may_guess:
            raise
        warn("calibration", f"{path} has no calibration, so it is estimated from the images")
    if guessed := not sources:
        if right_size or not options.may_guess:
            raise InputError("only `simsync run` and `replay` with one camera can calibrate it")
        own = [recording.calibration] if recording.calibration else []
        sources = [OneLens(Lens(guess_camera(size, first.origin))), *own]
    sources = [sources[0].for_size(size), *sources[1:]]
    lens = sources[0].left()
    turns = _turns_to_fit(lens, size, recording.quarter_turns, warn)
    size = size[::-1] if turns else size
    if options.intrinsics:
        lens = _sized_pinhole(size, *options.intrinsics)
    rig = Rig(left_camera(lens, size, rectified, warn))
    if options.mask:
        rig = replace(rig, mask=fit_mask(read_mask(options.mask), rig.camera))
    if right_size:
        rig = replace(
            rig, right=right_camera(sources, right_size, rectified, warn, options.baseline)
        )
    readings = []
    if options.with_imu and recording.load_imu:
        imu, delay = imu_of(sources, rectified, options.imu_noise)
        rig, offset_ns = replace(rig, imu=imu), round((options.imu_offset - delay) * NANOSECONDS)
        readings = [(stamp + offset_ns, reading) for stamp, reading in recording.load_imu()]
        readings.sort(key=lambda entry: entry[0])
        span = (readings[0][0], readings[-1][0]) if readings else None
        _check_clock("IMU", span, start_ns, "input.imu_offset")
        imu_stream(readings, warn, options.imu_negated).take(start_ns)  # refuses an unknown unit
    if not guessed:
        compare_sources(rig, sources, rectified, warn)
    odometry = _odometry(path, recording, options, start_ns, warn) if options.odometry else None
    stated = (
        recording.load_mount(odometry.frame if odometry else "") if recording.load_mount else None
    )
    mount = options.mount or stated
    if mount and stated and (how := pose_difference(mount, stated)):
        warn("mounts", f"the mount that is given, and used, and the input's own are {how}")
    if odometry and mount is None:
        raise InputError(
            "odometry needs the camera's pose on the base; give --mount X Y Z QX QY QZ QW, or a "
            f"bag with TF from {odometry.frame or options.frames.base} to the camera"
        )
    return Equipment(replace(rig, base_from_camera=mount), turns, readings, odometry, guessed)


def imu_stream(readings: list[Reading], warn: Warn, negated: bool) -> ImuStream:
    """A stream that holds all the readings, and so knows their unit from the start."""
    stream = ImuStream(warn, negated=negated)
    for stamp_ns, reading in readings:
        stream.add(stamp_ns, reading)
    return stream


def calibrations(path: Path, recording: Recording, options: ReadOptions) -> list[Calibration]:
    """The source of the camera itself, and after it the recording's own for the other sensors."""
    own = [recording.calibration] if recording.calibration else []
    if options.intrinsics:
        with naming("--intrinsics"):
            return [OneLens(make_lens(None, pinhole_matrix(*options.intrinsics))), *own]
    if options.calibration or (path / CALIBRATION_FILE).exists():
        return [
            open_calibration(options.calibration or path / CALIBRATION_FILE, recording.topics),
            *own,
        ]
    named = tum_camera(path.absolute().name) or tum_camera(path.resolve().name)
    if own and recording.has_camera:
        # A Kinect's driver publishes these defaults when it has not been given the calibration.
        camera = own[0].left().raw if named else None
        if not camera or camera.fx != _KINECT_FACTORY_FOCAL_LENGTH or camera.distortion:
            return own
    if named:
        return [OneLens(Lens(named)), *own]
    if path.is_file() and path.with_name(CALIBRATION_FILE).exists():
        return [open_calibration(path.with_name(CALIBRATION_FILE), recording.topics), *own]
    raise UncalibratedError(
        f"no calibration for {path}: give --calibration FILE or --intrinsics FX FY CX CY, or put "
        f"a {CALIBRATION_FILE} {'in' if path.is_dir() else 'beside'} it"
    )


def _sized_pinhole(size: Size, fx: float, fy: float, cx: float, cy: float) -> Lens:
    if not (1 < cx < size[0] and 1 < cy < size[1]):
        raise InputError(
            f"the principal point ({cx:g}, {cy:g}) is not inside the {size[0]}x{size[1]} images; "
            "--intrinsics takes FX FY CX CY in pixels"
        )
    return make_lens(size, pinhole_matrix(fx, fy, cx, cy))


def _turns_to_fit(lens: Lens, size: Size, tagged: int, warn: Warn) -> int:
    """Images are read as stored, unless the calibration has the shape of the upright ones."""
    if tagged % 2 and (lens.raw.width - lens.raw.height) * (size[0] - size[1]) < 0:
        return tagged
    if tagged == 2:
        warn(
            "orientation",
            "the images are tagged as upside down, and are read as stored; the calibration must be "
            "for that, as it is if it was made from images without such a tag",
        )
    return 0


def _odometry(
    path: Path, recording: Recording, options: ReadOptions, start_ns: int, warn: Warn
) -> OdometryStream:
    source, stream = Path(options.odometry or ""), OdometryStream(warn)
    if source.is_file():
        poses = read_trajectory(source)
        for k in np.argsort(poses.stamps_ns, kind="stable"):
            stream.add(int(poses.stamps_ns[k]), Sim3(1.0, poses.rotations[k], poses.positions[k]))
    elif recording.load_odometry:
        recording.load_odometry(stream)
    else:
        raise InputError(f"the odometry {source} is not a file, and {path} has no topics")
    own_start_ns = start_ns - round(options.odometry_offset * NANOSECONDS)
    _check_clock("odometry", stream.span(), own_start_ns, "input.odometry_offset")
    return stream


def _check_clock(sensor: str, span: tuple[int, int] | None, start_ns: int, offset: str) -> None:
    if span is None:
        raise InputError(f"the {sensor} has no readings")
    if span[1] < start_ns or span[0] > start_ns + _LATEST_START_NS:
        lag = (start_ns - span[0]) / NANOSECONDS
        raise InputError(
            f"the {sensor} is on another clock: it starts {lag:+.3f} s before the images; add the "
            f"clocks' difference to the parameter {offset}"
        )
