"""The coloured point cloud."""

from collections.abc import Collection, Mapping

import numpy as np

from simsync_ros.config import CloudConfig
from simsync_ros.mapping.layers.layer import Layer, Surface
from simsync_ros.mapping.layers.voxels import VoxelGrid

_STILL = 0.25  # of a voxel: a keyframe that has moved its points by less stays where it was
_SAME_SIDE = np.log(1.25)


class CloudLayer(Layer):
    """The surfaces, averaged in voxels."""

    def __init__(self, config: CloudConfig) -> None:
        super().__init__()
        self._config, self._grid = config, VoxelGrid(config.voxel, config.max_points)
        self._drawn: dict[int, Surface] = {}
        self.cloud = self._grid.cloud()

    def differ(self, new: Surface, old: Surface) -> bool:
        return new.distance_from(old, new.map_from_camera.scale) > _STILL * self._grid.smallest_side

    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """Take the old points out and put the new ones in, unless starting afresh is cheaper."""
        units = [surface.map_from_camera.scale for surface in self.surfaces.values()]
        side = self._config.voxel * float(np.median(units or 1.0))
        stale = [self._drawn[key] for key in (*removed, *changed) if key in self._drawn]
        if 2 * len(stale) >= len(self._drawn) or abs(np.log(side / self._grid.side)) > _SAME_SIDE:
            self._grid, stale, changed = VoxelGrid(side, self._config.max_points), [], self.surfaces
        for surface in stale:
            self._grid.add(*surface.points(), sign=-1)
        for surface in changed.values():
            self._grid.add(*surface.points())
        self._drawn, self.cloud = dict(self.surfaces), self._grid.cloud()
