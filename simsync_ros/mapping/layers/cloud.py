"""The coloured point cloud."""

from collections.abc import Collection, Mapping

import numpy as np

from simsync_ros.config import CloudConfig
from simsync_ros.mapping.layers.layer import Layer, Surface
from simsync_ros.mapping.layers.voxels import VoxelGrid
from simsync_ros.mapping.result import Cloud


class CloudLayer(Layer):
    """The surfaces, averaged in voxels."""

    def __init__(self, config: CloudConfig) -> None:
        super().__init__()
        self._config = config
        self.cloud = Cloud(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8))

    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        # The voxels' size follows the whole map, so any change lays them out afresh.
        units = [surface.map_from_camera.scale for surface in self.surfaces.values()]
        side = self._config.voxel * float(np.median(units or 1.0))
        grid = VoxelGrid(side, self._config.max_points)
        for surface in self.surfaces.values():
            grid.add(*surface.points())
        self.cloud = grid.cloud()
