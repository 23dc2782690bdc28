"""A coloured cloud of bounded size."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.result import Cloud

_GROWTH = 1.25
_AXIS_BITS = 21


class VoxelGrid:
    """Averages points and colours within voxels, which grow whenever there are too many."""

    def __init__(self, side: float, capacity: int) -> None:
        self._side, self._capacity = side, capacity
        self._batches = [np.zeros((0, 7))]  # sums of position and colour, and the count
        self._unmerged = 0

    def add(self, points: Array, colors: Array) -> None:
        """Add points (n, 3) with their colours (n, 3)."""
        self._batches.append(np.column_stack([points, colors, np.ones(len(points))]))
        self._unmerged += len(points)
        if self._unmerged > self._capacity:
            self._merge()

    def cloud(self) -> Cloud:
        """One point for each occupied voxel."""
        sums = self._merge()
        means = sums[:, :6] / sums[:, 6:]
        return Cloud(means[:, :3].astype(np.float32), np.round(means[:, 3:]).astype(np.uint8))

    def _merge(self) -> Array:
        sums = np.concatenate(self._batches)
        while len(sums):
            cells = np.floor(sums[:, :3] / (self._side * sums[:, 6:])).astype(np.int64)
            cells -= cells.min(axis=0)
            if cells.max() < 1 << _AXIS_BITS:
                keys = cells @ (1 << _AXIS_BITS * np.arange(3))
                voxels = np.unique(keys, return_inverse=True)[1]
                sums = np.column_stack([np.bincount(voxels, column) for column in sums.T])
                if len(sums) <= self._capacity:
                    break
            self._side *= _GROWTH
        self._batches, self._unmerged = [sums], 0
        return sums
