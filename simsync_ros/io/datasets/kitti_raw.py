"""A drive of KITTI's raw data, with the day's calibration files in the folder above it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.datasets.image_files import image_size, namesakes, numbered, shots_of, stamps_of
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.calibration.kitti import CAMERAS, KittiCalibration
from simsync_ros.io.formats.index import MAX_INDEX_BYTES, Entry
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.io.sensors.gnss import fix_of
from simsync_ros.io.text.decoding import MEGABYTE, lines, number, read_text, rows, shown
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.sensors import Fix

_LEFT_CAMERAS = (0, 2)  # grey, then colour
_DATE = re.compile(r'"?(\d{4})-(\d\d)-(\d\d)[\sT,;"]+(\d\d):(\d\d):(\d\d)(?:\.(\d{1,9}))?[",;]*')
_YEARS = range(1970, 2250)  # what 64 bits of nanoseconds hold
_OXTS_VALUES, _POSITION_ACCURACY = 30, 23
_ACCELERATIONS, _RATES = [11, 12, 13], [17, 18, 19]  # along the unit's own axes
_EARTH_RADIUS = 6378137.0
_MAX_TRUTH_GAP_NS = 250_000_000
# A synchronised drive keeps the 100 Hz packet nearest to each scan, just before or after the image.
_TRUTH_MARGIN_NS = 20_000_000


def _left_camera(drive: Path) -> int | None:
    return next((i for i in _LEFT_CAMERAS if (drive / f"image_0{i}/timestamps.txt").exists()), None)


def _open(drive: Path, options: ReadOptions) -> Recording:
    left = _left_camera(drive) or 0
    images, rights = _images(drive, left), None
    has_right = (drive / f"image_0{left + 1}/timestamps.txt").exists()
    if options.with_stereo and has_right:
        # The cameras share one trigger, but each is stamped when its image has arrived.
        found = namesakes(images, _images(drive, left + 1))
        rights = [
            right and Entry(image.stamp_ns, right.path)
            for image, right in zip(images, found, strict=True)
        ]
    calibration = _calibration(drive, left, images[0])
    has_oxts = (drive / "oxts/timestamps.txt").exists()
    camera_from_imu = calibration and calibration.imu().raw_from_imu
    imu_from_camera = camera_from_imu.inverse() if camera_from_imu else None

    def ground_truth() -> Trajectory:
        assert imu_from_camera
        truth = _imu_poses(*_read_oxts(drive / "oxts"))
        truth = truth.at(stamps_of(images), _MAX_TRUTH_GAP_NS, _TRUTH_MARGIN_NS)
        return truth.of_mounted(imu_from_camera)

    def readings() -> Iterator[tuple[int, list[float]]]:
        stamps_ns, packets = _read_oxts(drive / "oxts")
        return zip(stamps_ns.tolist(), packets[:, _RATES + _ACCELERATIONS].tolist(), strict=True)

    def fixes() -> Iterator[Fix | None]:
        antenna = tuple(camera_from_imu.translation.tolist()) if camera_from_imu else (0, 0, 0)
        for stamp_ns, packet in zip(*_read_oxts(drive / "oxts"), strict=True):
            fix = fix_of(stamp_ns, packet[:3], packet[_POSITION_ACCURACY])
            yield fix and replace(fix, antenna=antenna)

    return Recording(
        len(images),
        shots_of(images, options, rights=rights),
        calibration,
        has_right=has_right,
        load_ground_truth=ground_truth if has_oxts and imu_from_camera else None,
        load_imu=readings if has_oxts else None,
        load_fixes=fixes if has_oxts else None,
        load_mount=lambda _: imu_from_camera if options.odometry else None,
    )


def _images(drive: Path, index: int) -> list[Entry]:
    stamps = drive / f"image_0{index}/timestamps.txt"
    return numbered(stamps.with_name("data"), _read_stamps(stamps), stamps)


def _calibration(drive: Path, index: int, image: Entry) -> KittiCalibration | None:
    """The size of the images tells whether they are rectified."""
    file = drive / CAMERAS if (drive / CAMERAS).exists() else drive.resolve().parent / CAMERAS
    if not file.exists():
        return None
    unrectified = KittiCalibration(file, index, unrectified=True)
    raw = unrectified.left().raw
    is_raw = image_size(image.path) == (raw.width, raw.height)
    return unrectified if is_raw else KittiCalibration(file, index)


def _read_stamps(path: Path) -> list[int]:
    """The dates name no time zone. Read as UTC, they are the same on every computer."""
    stamps = []
    for line_number, line in lines(read_text(path, MAX_INDEX_BYTES)):
        try:
            if not (date := _DATE.fullmatch(line)) or int(date[1]) not in _YEARS:
                raise ValueError
            year, month, day, hour, minute, second = map(int, date.groups()[:6])
            moment = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
        except ValueError:
            raise InputError(
                f"{path}, line {line_number}: {shown(line)} is not a date like "
                "2011-09-26 13:04:32.351950336"
            ) from None
        stamps.append(int(moment.timestamp()) * NANOSECONDS + int((date[7] or "").ljust(9, "0")))
    return stamps


def _read_oxts(folder: Path) -> tuple[Array, Array]:
    """The stamps (n,) and packets (n, 30) of the GPS/IMU, in the order of `dataformat.txt`."""
    all_stamps, stamps, packets = _read_stamps(folder / "timestamps.txt"), [], []
    for file in sorted((folder / "data").glob("[0-9]*.txt")):
        line_number, fields = next(rows(read_text(file, MEGABYTE)), (1, []))
        packets.append([number(field, file, line_number) for field in fields])
        if len(fields) != _OXTS_VALUES:
            raise InputError(f"{file} holds {len(fields)} values, expected {_OXTS_VALUES}")
        if not file.stem.isdecimal() or int(file.stem) >= len(all_stamps):
            raise InputError(f"{folder / 'timestamps.txt'} has no stamp for {file}")
        if not abs(packets[-1][0]) < 90:
            raise InputError(f"{file}: {shown(fields[0])} is not a latitude")
        stamps.append(all_stamps[int(file.stem)])
    if not packets:
        raise InputError(f"{folder / 'data'} holds no packets")
    return np.array(stamps, np.int64), np.array(packets)


def _imu_poses(stamps_ns: Array, packets: Array) -> Trajectory:
    """East, north and up from the first position, by the development kit's Mercator projection."""
    latitude, longitude = np.radians(packets[:, :2]).T
    radius = _EARTH_RADIUS * np.cos(latitude[0])
    north = radius * np.log(np.tan(np.pi / 4 + latitude / 2))
    positions = np.column_stack([radius * longitude, north, packets[:, 2]])
    rotations = Rotation.from_euler("xyz", packets[:, 3:6]).as_matrix()
    return Trajectory(stamps_ns, rotations, positions - positions[0])


LAYOUT = Layout("a KITTI raw drive (image_00/)", lambda path: _left_camera(path) is not None, _open)
