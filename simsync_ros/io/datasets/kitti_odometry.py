"""The layout of KITTI's odometry benchmark: `sequences/NN/`, with `poses/NN.txt` beside it."""

from pathlib import Path

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.io.datasets.image_files import namesakes, numbered, shots_of
from simsync_ros.io.datasets.recording import Layout, ReadOptions, Recording
from simsync_ros.io.formats.calibration.kitti import KittiCalibration
from simsync_ros.io.formats.index import MAX_INDEX_BYTES
from simsync_ros.io.formats.trajectory import MAX_TRAJECTORY_BYTES, Trajectory
from simsync_ros.io.formats.transforms import rigid_transform
from simsync_ros.io.text.decoding import number, read_text
from simsync_ros.io.text.tables import stamp_ns, table

_LEFT_CAMERAS = (0, 2)  # grey, then colour; they are separate downloads
_POSE_COLUMNS = [name for row in "123" for name in (f"r{row}1", f"r{row}2", f"r{row}3", f"t{row}")]


def _left_camera(folder: Path) -> int | None:
    return next((index for index in _LEFT_CAMERAS if (folder / f"image_{index}").is_dir()), None)


def _open(folder: Path, options: ReadOptions) -> Recording:
    left, times = _left_camera(folder) or 0, folder / "times.txt"
    rows = table(read_text(times, MAX_INDEX_BYTES), times, ("timestamp|time|t",))
    stamps = [stamp_ns(fields[0], times, line_number) for line_number, fields in rows]
    images = numbered(folder / f"image_{left}", stamps, times)
    second, rights = folder / f"image_{left + 1}", None
    if options.with_stereo and second.is_dir():
        rights = namesakes(images, numbered(second, stamps, times))
    calibration = None
    if (folder / "calib.txt").exists():
        calibration = KittiCalibration(folder / "calib.txt", left)
    sequence = folder.resolve()
    poses = sequence.parent.parent / "poses" / f"{sequence.name}.txt"

    def ground_truth() -> Trajectory:
        truth = _read_poses(poses, stamps, times)
        return truth.of_mounted(calibration.first_from(left)) if calibration and left else truth

    return Recording(
        len(images),
        shots_of(images, options, rights=rights),
        calibration,
        has_right=second.is_dir(),
        load_ground_truth=ground_truth if poses.exists() and (calibration or not left) else None,
    )


def _read_poses(path: Path, stamps_ns: list[int], times: Path) -> Trajectory:
    """Rows of 3x4 matrices, one for each stamp: the poses of camera 0."""
    poses = [
        rigid_transform([number(f, path, line) for f in fields], f"{path}, line {line}: the pose")
        for line, fields in table(read_text(path, MAX_TRAJECTORY_BYTES), path, _POSE_COLUMNS)
    ]
    if len(poses) < len(stamps_ns):
        raise InputError(f"{path} has {len(poses)} poses for the {len(stamps_ns)} rows of {times}")
    poses = poses[: len(stamps_ns)]
    return Trajectory(
        np.array(stamps_ns, np.int64),
        np.array([pose.rotation for pose in poses]),
        np.array([pose.translation for pose in poses]),
    )


LAYOUT = Layout(
    "a KITTI sequence (times.txt)",
    lambda path: (path / "times.txt").exists() and _left_camera(path) is not None,
    _open,
)
