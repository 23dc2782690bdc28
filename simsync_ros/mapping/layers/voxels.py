"""A coloured cloud of bounded size, from which points can be taken out again."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.allocator import release_freed_memory
from simsync_ros.mapping.result import Cloud
from simsync_ros.mapping.state.turns import give_way

_AXIS_BITS = 21
_OFFSET, _PLACES = 2 ** (_AXIS_BITS - 1), _AXIS_BITS * np.arange(3)
_AXES = 0, 2, 1  # in the order in which they are coarsened; y is usually the vertical
_MOST_UNMERGED = 150_000


class VoxelGrid:
    """Averages points and colours within voxels.

    Whenever there are too many, neighbours along one axis are joined. So each voxel is a union of
    earlier ones, and a point is still found where it was put.
    """

    def __init__(self, side: float, capacity: int) -> None:
        self.side, self._capacity, self._doublings = side, capacity, np.zeros(3, int)
        self._keys, self._sums = np.zeros(0, np.int64), np.zeros((0, 7))  # position, colour, count
        self._batches: list[Array] = []

    @property
    def smallest_side(self) -> float:
        """Of the voxels as they are now."""
        return float(self.side * 2 ** self._doublings.min())

    def add(self, points: Array, colors: Array, sign: int = 1) -> None:
        """Add points (n, 3) with their colours (n, 3), or with a sign of -1 take them out."""
        self._batches.append(np.column_stack([points, colors, np.full(len(points), sign)]))
        if sum(map(len, self._batches)) > _MOST_UNMERGED:
            self._merge()

    def cloud(self) -> Cloud:
        """One point for each occupied voxel."""
        self._merge()
        counts = self._sums[:, 6:]
        points, colors = self._sums[:, :3] / counts, np.round(self._sums[:, 3:6] / counts)
        return Cloud(points.astype(np.float32), colors.astype(np.uint8))

    def _merge(self) -> None:
        rows, self._batches = np.concatenate([np.zeros((0, 7)), *self._batches]), []
        cells = np.floor(rows[:, :3] / self.side).astype(np.int64)
        while np.abs(cells >> self._doublings).max(initial=0) >= _OFFSET:
            self._coarsen()
        rows[:, :6] *= rows[:, 6:]
        keys, sums = _grouped(((cells >> self._doublings) + _OFFSET) @ (1 << _PLACES), rows)
        places = np.searchsorted(self._keys, keys)
        known = np.append(self._keys, -1)[places] == keys
        self._sums[places[known]] += sums[known]
        give_way()
        release_freed_memory()
        self._keys = np.insert(self._keys, places[~known], keys[~known])
        self._sums = np.insert(self._sums, places[~known], sums[~known], axis=0)
        if not (occupied := self._sums[:, 6] > 0).all():
            self._keys, self._sums = self._keys[occupied], self._sums[occupied]
        while len(self._keys) > self._capacity:
            self._coarsen()

    def _coarsen(self) -> None:
        axis = _AXES[self._doublings.sum() % 3]
        self._doublings[axis] += 1
        release_freed_memory()
        along = (self._keys >> _PLACES[axis]) % (2 * _OFFSET) - _OFFSET
        keys = self._keys + (along // 2 - along) * 2 ** _PLACES[axis]
        self._keys, self._sums = _grouped(keys, self._sums)


def _grouped(keys: Array, rows: Array) -> tuple[Array, Array]:
    """The distinct keys in ascending order, and the sum of each one's rows."""
    distinct, groups = np.unique(keys, return_inverse=True)
    sums = np.empty((len(distinct), rows.shape[1]))
    for column in range(rows.shape[1]):
        give_way()
        sums[:, column] = np.bincount(groups, rows[:, column], len(distinct))
    return distinct, sums
