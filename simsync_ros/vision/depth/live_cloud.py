"""A frame's measured depth as a thin cloud, whether or not the frame is tracked."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import GridConfig
from simsync_ros.vision.depth.depth_maps import cell_rays
from simsync_ros.vision.depth.pair import StereoPair
from simsync_ros.vision.depth.stereo import match_densely
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_IMAGE_SIZE = 320
_SAMPLED = np.s_[::2, ::2]


class LiveCloud:
    """The rig's mask hides the robot's body. A frame's own mask hides people, so it is not used."""

    def __init__(self, rig: Rig, grid: GridConfig) -> None:
        self._rig, self._grid = rig, grid
        self._left = left = Rectifier(rig.camera, _IMAGE_SIZE)
        self._pair = rig.right and StereoPair(left.camera, rig.right, _IMAGE_SIZE, left.camera)
        shape = left.camera.height, left.camera.width
        self._rays = cell_rays(left.camera, shape).reshape(*shape, 3)[_SAMPLED]
        self._shown = True if rig.mask is None else left.mask(rig.mask)[_SAMPLED]

    def fits(self, rig: Rig) -> bool:
        """Whether that has the same cameras and mask."""
        own = self._rig
        return rig.camera == own.camera and rig.right is own.right and rig.mask is own.mask

    def points(self, frame: Frame) -> Array:
        """(n, 3) in the optical frame, one for each voxel. Needs a depth or a right image."""
        depths = self._depths(frame)[_SAMPLED]
        known = np.isfinite(depths) & (depths > 0) & self._shown
        points = self._rays[known] * depths[known, None]
        # What is out of range only shows free space, so one point for each direction is enough.
        ranges = np.linalg.norm(points, axis=1, keepdims=True)
        within = points * np.minimum(self._grid.range / ranges, 1)
        reach = int(self._grid.range / self._grid.resolution) + 2
        cells = np.floor(within / self._grid.resolution).astype(np.int64) + reach
        voxels = np.ravel_multi_index(tuple(cells.T), (2 * reach,) * 3)
        nearest_first = np.argsort(ranges[:, 0])
        return points[nearest_first[np.unique(voxels[nearest_first], return_index=True)[1]]]

    def _depths(self, frame: Frame) -> Array:
        if frame.depth is not None:
            return self._left.depth(frame.depth)
        assert self._pair and frame.right is not None
        left = self._left.image(cv2.cvtColor(frame.image, cv2.COLOR_RGB2GRAY))
        right = self._pair.right.image(cv2.cvtColor(frame.right, cv2.COLOR_RGB2GRAY))
        with np.errstate(divide="ignore"):
            return 1 / match_densely(self._pair, *self._pair.align(left, right))
