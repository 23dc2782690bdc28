"""A coloured cloud of bounded size, from which points can be taken out again."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.result import Cloud
from simsync_ros.mapping.state.turns import give_way

_AXIS_BITS = 21
_OFFSET = 2 ** (_AXIS_BITS - 1)
_AXES = 0, 2, 1  # in the order in which they are coarsened; y is usually the vertical
_FIRST_ROOM = 2**16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


class VoxelGrid:
    """Averages points and colours within voxels, which a hash table finds.

    Whenever there are too many, neighbours along one axis are joined. So each voxel is a union of
    earlier ones, and a point is still found where it was put.
    """

    def __init__(self, side: float, capacity: int) -> None:
        self.side, self._capacity, self._doublings = side, capacity, np.zeros(3, np.int64)
        self._keys, self._sums = np.zeros(0, np.int64), np.zeros((0, 7))  # position, colour, count
        self._table = np.zeros(0, np.int32)  # rows of those, or -1
        self._used = 0  # rows, among them voxels that have been emptied

    @property
    def smallest_side(self) -> float:
        """Of the voxels as they are now."""
        return float(self.side * 2 ** self._doublings.min())

    def add(self, points: Array, colors: Array, sign: int = 1) -> None:
        """Add points (n, 3) with their colours (n, 3), or with a sign of -1 take them out."""
        give_way()
        reach = max(points.max(initial=0), -points.min(initial=0))
        while reach / self.smallest_side >= _OFFSET - 1:
            self._rebuild(0, coarsen=True)
        if self._used + len(points) > len(self._keys):
            self._rebuild(len(points))
        cells = float(self.side), self._doublings
        given = np.asarray(points, float), np.asarray(colors, np.uint8), sign
        self._used = _add(*given, *cells, self._table, self._keys, self._sums, self._used)
        while self._used > self._capacity:
            occupied = np.count_nonzero(self._sums[: self._used, 6])
            self._rebuild(0, coarsen=bool(occupied > self._capacity))

    def cloud(self) -> Cloud:
        """One point for each occupied voxel."""
        sums = self._sums[: self._used]
        occupied, counts = sums[:, 6] > 0, np.maximum(sums[:, 6:], 1)
        points = (sums[:, :3] / counts).astype(np.float32)
        return Cloud(points[occupied], np.rint(sums[:, 3:6] / counts).astype(np.uint8)[occupied])

    def _rebuild(self, more: int, coarsen: bool = False) -> None:
        """Drop the empty voxels, and make room for some more."""
        give_way()
        if coarsen:
            axis = _AXES[self._doublings.sum() % 3]
            self._doublings[axis] += 1
            keys, place = self._keys[: self._used], _AXIS_BITS * axis
            along = (keys >> place) % (2 * _OFFSET) - _OFFSET
            keys += (along // 2 - along) << place
        if self._used + more > len(self._keys):
            room = min(max(2 * self._used, _FIRST_ROOM), self._capacity) + 2 * more
            self._keys.resize(room, refcheck=False)
            self._sums.resize((room, 7), refcheck=False)
        self._table = np.full(1 << (2 * len(self._keys)).bit_length(), -1, np.int32)
        self._used = _gather(self._table, self._keys, self._sums, self._used)


@njit(cache=True, nogil=True, inline="always")
def _slot(table: Array, keys: Array, key: int) -> int:
    """Where a key is, or else belongs. The table's length is a power of two."""
    last = len(table) - 1
    slot = np.int64((np.uint64(key) * _GOLDEN) >> np.uint64(36)) & last
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & last
    return int(slot)


@njit(cache=True, nogil=True, error_model="numpy")
def _add(
    points: Array,
    colors: Array,
    sign: int,
    side: float,
    doublings: Array,
    table: Array,
    keys: Array,
    sums: Array,
    used: int,
) -> int:
    last, row, scale = -1, 0, 1 / side
    for k in range(len(points)):
        key = 0
        for axis in range(3):
            cell = np.int64(np.floor(points[k, axis] * scale)) >> doublings[axis]
            key += (cell + _OFFSET) << (_AXIS_BITS * axis)
        if key != last:
            slot = _slot(table, keys, key)
            if table[slot] < 0:
                table[slot], keys[used], sums[used] = used, key, 0
                used += 1
            last, row = key, table[slot]
        for axis in range(3):
            sums[row, axis] += sign * points[k, axis]
            sums[row, 3 + axis] += sign * np.int64(colors[k, axis])
        sums[row, 6] += sign
    return used


@njit(cache=True, nogil=True)
def _gather(table: Array, keys: Array, sums: Array, count: int) -> int:
    """Fill an empty table, moving the occupied rows to the front and joining those of one key."""
    used = 0
    for row in range(count):
        if sums[row, 6] > 0:
            slot = _slot(table, keys, keys[row])
            is_new = table[slot] < 0
            if is_new:
                table[slot], keys[used] = used, keys[row]
                used += 1
            for column in range(7):
                before = 0.0 if is_new else sums[table[slot], column]
                sums[table[slot], column] = before + sums[row, column]
    return used
