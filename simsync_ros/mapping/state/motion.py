"""The camera's velocity along a trajectory, and what it does to a rolling shutter's image."""

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera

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


def straighten(camera: Camera, pixels: Array, inverse_depths: Array, sweep: Array) -> Array:
    """Where pixels (n, 2) would lie had every row been exposed with the middle one.

    `sweep` (6,) is the camera's translation and rotation from the first row to the last.
    """
    if not sweep.any():
        return pixels
    x, y = (pixels[:, 0] - camera.cx) / camera.fx, (pixels[:, 1] - camera.cy) / camera.fy
    (tx, ty, tz), (wx, wy, wz) = sweep[:3], sweep[3:]
    ahead = wx * y - wy * x + tz * inverse_depths
    flow = np.empty(pixels.shape)
    flow[:, 0] = camera.fx * (wy - wz * y + tx * inverse_depths - x * ahead)
    flow[:, 1] = camera.fy * (wz * x - wx + ty * inverse_depths - y * ahead)
    return pixels + flow * (pixels[:, 1:] / camera.height - 0.5)
