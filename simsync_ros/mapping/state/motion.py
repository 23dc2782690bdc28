"""The camera's velocity along a trajectory."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array

_GAP_INTERVALS = 4.5  # frames further apart say nothing about the velocity at either


class Motion:
    """Velocities by differences between neighbouring frames."""

    def __init__(self, stamps_ns: Array, rotations: Array, positions: Array) -> None:
        self._stamps_ns, self._rotations, self._positions = stamps_ns, rotations, positions
        self.interval_s = float(np.median(np.diff(stamps_ns))) / 1e9 if len(stamps_ns) > 1 else 0.0

    def neighbours(self, stamps_ns: Array) -> set[int]:
        """The stamps just before and just after some of the stamps."""
        rows = np.searchsorted(self._stamps_ns, stamps_ns)
        return set(self._stamps_ns.take(np.r_[rows - 1, rows + 1], mode="clip").tolist())

    def velocities(self, stamps_ns: Array) -> Array:
        """Linear and angular velocity (k, 6), in the camera's frame, at some of the stamps."""
        stamps, rotations = self._stamps_ns, self._rotations
        rows = np.searchsorted(stamps, stamps_ns)
        before, after = (
            np.where(
                np.abs(stamps[k] - stamps[rows]) / 1e9 < _GAP_INTERVALS * self.interval_s, k, rows
            )
            for k in (np.maximum(rows - 1, 0), np.minimum(rows + 1, len(stamps) - 1))
        )
        turns = Rotation.from_matrix(rotations[before].transpose(0, 2, 1) @ rotations[after])
        shifts = (self._positions[after] - self._positions[before])[:, None] @ rotations[rows]
        elapsed_s = np.maximum(stamps[after] - stamps[before], 1)[:, None] / 1e9
        return np.hstack([shifts[:, 0], turns.as_rotvec()]) / elapsed_s
