"""The last pose in `odom`, kept where the next tracker finds it. Imports without ROS."""

import hashlib
import os
import struct
from pathlib import Path

import numpy as np

from simsync_ros.geometry import Sim3

_RECORD = struct.Struct("<q7d")  # the stamp, the quaternion and the position


class LastPose:
    """One record, overwritten in place. It outlives a killed process without being flushed."""

    def __init__(self, folder: Path, owner: str) -> None:
        """`owner` tells this tracker from others that share the folder. Raises OSError."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"odom-{hashlib.sha256(owner.encode()).hexdigest()[:16]}"
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)

    def recall(self, stamp_ns: int, within_ns: int) -> Sim3 | None:
        """The pose, if it was noted shortly before this stamp and is whole."""
        data = os.pread(self._file, _RECORD.size, 0)
        if len(data) < _RECORD.size:
            return None
        noted_ns, *numbers = _RECORD.unpack(data)
        values = np.array(numbers)
        is_whole = np.isfinite(values).all() and np.isclose(np.linalg.norm(values[:4]), 1)
        if not is_whole or not 0 <= stamp_ns - noted_ns <= within_ns:
            return None
        return Sim3.from_quaternion(values[:4], values[4:])

    def note(self, stamp_ns: int, pose: Sim3) -> None:
        """Replace the record. Raises OSError."""
        os.pwrite(self._file, _RECORD.pack(stamp_ns, *pose.quaternion, *pose.translation), 0)
