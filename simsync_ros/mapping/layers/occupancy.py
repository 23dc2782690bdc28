"""The occupancy grid: the keyframes' scans, laid over each other in order of time.

The order matters, since a later view can clear what an earlier one saw. So a change cannot be
subtracted; the tiles that it touches are drawn again from the scans that reach them.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import GridConfig
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import FREE, OCCUPIED, UNKNOWN, Grid
from simsync_ros.mapping.layers.layer import Layer, Surface
from simsync_ros.mapping.layers.scans import Scan, sees_through, take_scan
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.turns import give_way

_TILE = 64
_MOST_CELLS = 200_000_000
_MISSES_TO_CLEAR = 2  # one view marks an obstacle, as a false one costs less than a missed one
_STILL = 0.25  # of a cell: a keyframe that has moved its points by less is not scanned again
_Place = tuple[int, int]


def check_band(config: GridConfig) -> None:
    """Raise InputError unless the heights leave room for obstacles."""
    if config.min_height >= config.max_height:
        raise InputError(
            f"grid.min_height ({config.min_height:g}) must be below "
            f"grid.max_height ({config.max_height:g})"
        )


def why_no_grid(metric: bool, upright: Sim3 | None) -> str:
    """One line on what a grid still needs; empty if nothing."""
    causes = []
    if not metric:
        causes.append("the map is not in metres (use a depth sensor, stereo, an IMU or odometry)")
    if upright is None:
        causes.append("up is unknown (give the camera's mount by TF, --mount or input.mount)")
    return f"no occupancy grid: {', and '.join(causes)}" if causes else ""


class OccupancyLayer(Layer):
    """For a map in metres. `upright` takes it to the grid's frame, in which z is up.

    `mounts` has `base_from_camera` by session; the others' is taken to be `upright`.
    """

    def __init__(
        self, config: GridConfig, upright: Sim3, mounts: Mapping[int, Sim3] | None = None
    ) -> None:
        super().__init__()
        check_band(config)
        self._config, self._upright = config, upright
        self._mounts = {} if mounts is None else mounts
        self._scans: dict[int, Scan] = {}
        self._reaching: dict[_Place, set[int]] = defaultdict(set)
        self._tiles: dict[_Place, Array] = {}

    def differ(self, new: Surface, old: Surface) -> bool:
        return new.distance_from(old, self._config.range) >= _STILL * self._config.resolution

    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """Scan what has changed, and draw the tiles that it left or reached."""
        stale = {place for key in removed for place in self._forget(key)}
        last = None
        for key in self.surfaces:
            if key in changed:
                stale.update(self._forget(key))
                mount = self._mounts.get(session_of(key), self._upright)
                self._scans[key] = take_scan(changed[key], self._upright, mount, last, self._config)
                for place in _places(self._scans[key]):
                    self._reaching[place].add(key)
                    stale.add(place)
            last = self._scans[key]
        order = {key: rank for rank, key in enumerate(self.surfaces)}
        for place in stale:
            if self._reaching[place]:
                keys = sorted(self._reaching[place], key=order.__getitem__)
                self._tiles[place] = self._draw(place, [self._scans[key] for key in keys])
            else:
                del self._reaching[place]
                self._tiles.pop(place, None)

    def grid(self) -> Grid | None:
        """The known cells with a border of one unknown. None while there are none."""
        tiles = {place: tile for place, tile in self._tiles.items() if (tile != UNKNOWN).any()}
        if not tiles:
            return None
        places, resolution = _TILE * np.array(list(tiles)), self._config.resolution
        corner = places.min(axis=0) - 1
        size = places.max(axis=0) + _TILE + 1 - corner
        if size.prod() > _MOST_CELLS:
            raise InputError(
                f"the occupancy grid would have {size[0]} by {size[1]} cells; raise grid.resolution"
            )
        cells = np.full(size, UNKNOWN, np.int8)
        for (x, y), tile in zip(places - corner, tiles.values(), strict=True):
            cells[x : x + _TILE, y : y + _TILE] = tile
        xs, ys = (np.flatnonzero((cells != UNKNOWN).any(axis=axis)) for axis in (1, 0))
        left, bottom = (resolution * (corner + np.array([xs[0], ys[0]]) - 1)).tolist()
        known = cells[xs[0] - 1 : xs[-1] + 2, ys[0] - 1 : ys[-1] + 2]
        return Grid(np.ascontiguousarray(known.T), resolution, (left, bottom))

    def _forget(self, key: int) -> list[_Place]:
        places = list(_places(self._scans.pop(key))) if key in self._scans else []
        for place in places:
            self._reaching[place].remove(key)
        return places

    def _draw(self, place: _Place, scans: list[Scan]) -> Array:
        """One tile, indexed by x and y.

        A ray that passes over a low obstacle says nothing of it. So an occupied cell keeps the
        point that marked it, and only a view through that very point counts against it.
        """
        corner = _TILE * np.array(place)
        crossed, lives = np.zeros((_TILE, _TILE), bool), np.zeros((_TILE, _TILE), np.int8)
        points = np.zeros((_TILE, _TILE, 3), np.float32)
        for scan in scans:
            give_way()
            low = np.maximum(corner, scan.corner)
            high = np.minimum(corner + _TILE, scan.corner + scan.size)
            ours, its = (tuple(map(slice, low - at, high - at)) for at in (corner, scan.corner))
            crossed[ours] |= scan.free[its]
            if (marked := lives > 0).any():
                gone = sees_through(scan.surface, self._upright, points[marked], self._config.range)
                lives[marked] -= gone
            cells = scan.hit_cells - corner
            inside = ((cells >= 0) & (cells < _TILE)).all(axis=1)
            lives[tuple(cells[inside].T)] = _MISSES_TO_CLEAR
            points[tuple(cells[inside].T)] = scan.hits[inside]
        return np.where(lives > 0, OCCUPIED, np.where(crossed, FREE, UNKNOWN)).astype(np.int8)


def _places(scan: Scan) -> Iterator[_Place]:
    """The tiles that a scan reaches."""
    first, last = scan.corner // _TILE, (scan.corner + scan.size - 1) // _TILE
    return itertools.product(range(first[0], last[0] + 1), range(first[1], last[1] + 1))
