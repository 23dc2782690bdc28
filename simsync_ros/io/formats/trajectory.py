"""Stamped poses, and TUM's file format for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import MEGABYTE, number, read_text
from simsync_ros.io.text.tables import stamp_ns, stamp_text, table

MAX_TRAJECTORY_BYTES = 256 * MEGABYTE

_COLUMNS = (
    "timestamp|time|stamp|t",
    *(f"t{axis}|{axis}|p{axis}|prsr{axis}|position{axis}" for axis in "xyz"),
    *(f"q{axis}|qrs{axis}|quat{axis}|orientation{axis}" for axis in "xyzw"),
)
# Wide enough for quaternions printed with two decimals; columns in another order fall outside.
_NORM_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Camera-to-world poses."""

    stamps_ns: Array  # (n,) int64
    rotations: Array  # (n, 3, 3)
    positions: Array  # (n, 3)

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def take(self, indices: Array | slice) -> "Trajectory":
        """The poses at these indices."""
        return Trajectory(self.stamps_ns[indices], self.rotations[indices], self.positions[indices])

    def of_mounted(self, body_from_sensor: Sim3) -> "Trajectory":
        """The poses of a sensor that is fixed to the body whose poses these are."""
        positions = self.positions + self.rotations @ body_from_sensor.translation
        return Trajectory(self.stamps_ns, self.rotations @ body_from_sensor.rotation, positions)

    def at(self, stamps_ns: Array, max_gap_ns: int, margin_ns: int = 0) -> "Trajectory":
        """Poses interpolated at those of the stamps that lie in no gap longer than `max_gap_ns`.

        The first and last motion are continued for `margin_ns`.
        """
        known = self.take(np.unique(self.stamps_ns, return_index=True)[1])
        if len(known) < 2:
            return known.take(np.isin(known.stamps_ns, stamps_ns))
        after = np.searchsorted(known.stamps_ns, stamps_ns).clip(1, len(known) - 1)
        since = stamps_ns - known.stamps_ns[after - 1]
        span = known.stamps_ns[after] - known.stamps_ns[after - 1]
        is_near = np.minimum(np.abs(since), np.abs(span - since)) <= margin_ns
        kept = (is_near | (since >= 0) & (since <= span)) & (span <= max_gap_ns)
        kept |= (since == 0) | (since == span)
        first, second = known.take(after[kept] - 1), known.take(after[kept])
        if not len(first):
            return first
        share = (since[kept] / span[kept])[:, None]
        turns = Rotation.from_matrix(first.rotations.transpose(0, 2, 1) @ second.rotations)
        return Trajectory(
            stamps_ns[kept],
            first.rotations @ Rotation.from_rotvec(share * turns.as_rotvec()).as_matrix(),
            first.positions + share * (second.positions - first.positions),
        )


def concatenated(parts: Sequence[Trajectory]) -> Trajectory:
    """The poses of one after those of the other."""
    return Trajectory(
        np.concatenate([part.stamps_ns for part in parts]),
        np.concatenate([part.rotations for part in parts]),
        np.concatenate([part.positions for part in parts]),
    )


def read_trajectory(path: Path | str, unit_ns: int | None = None) -> Trajectory:
    """Read rows of `timestamp tx ty tz qx qy qz qw`, in the order of the file.

    `unit_ns` is that of the stamps, where the layout fixes it.
    """
    stamps, poses, line_numbers = [], [], []
    for line_number, fields in table(read_text(path, MAX_TRAJECTORY_BYTES), path, _COLUMNS):
        stamps.append(stamp_ns(fields[0], path, line_number, unit_ns))
        poses.append([number(field, path, line_number) for field in fields[1:]])
        line_numbers.append(line_number)
    if not poses:
        raise InputError(f"{path} holds no poses (rows of: timestamp tx ty tz qx qy qz qw)")
    positions, quaternions = np.split(np.array(poses), [3], axis=1)
    norms = np.hypot.reduce(quaternions, axis=1)
    for row in np.flatnonzero(np.abs(norms - 1) > _NORM_TOLERANCE):
        raise InputError(
            f"{path}, line {line_numbers[row]}: the quaternion has length {norms[row]:.3g}, not 1"
        )
    rotations = Rotation.from_quat(quaternions).as_matrix()
    return Trajectory(np.array(stamps, dtype=np.int64), rotations, positions)


def write_trajectory(path: Path | str, trajectory: Trajectory) -> None:
    """Write rows of `timestamp tx ty tz qx qy qz qw`."""
    rows = ["# timestamp tx ty tz qx qy qz qw\n"]
    if len(trajectory):
        quaternions = Rotation.from_matrix(np.array(trajectory.rotations)).as_quat()
        quaternions[quaternions[:, 3] < 0] *= -1
        poses = np.hstack([trajectory.positions, quaternions]).tolist()
        for stamp, pose in zip(trajectory.stamps_ns, poses, strict=True):
            rows.append(f"{stamp_text(int(stamp))} {' '.join(f'{v:.9f}' for v in pose)}\n")
    with replacing(path) as temporary:
        temporary.write_text("".join(rows), encoding="ascii")


def nearest(stamps_ns: Array, sorted_stamps_ns: Array) -> tuple[Array, Array]:
    """For each stamp, the index of the closest sorted stamp and the gap to it in nanoseconds."""
    after = np.searchsorted(sorted_stamps_ns, stamps_ns).clip(max=len(sorted_stamps_ns) - 1)
    before = (after - 1).clip(min=0)
    gap_before = np.abs(sorted_stamps_ns[before] - stamps_ns)
    gap_after = np.abs(sorted_stamps_ns[after] - stamps_ns)
    return np.where(gap_before <= gap_after, before, after), np.minimum(gap_before, gap_after)
