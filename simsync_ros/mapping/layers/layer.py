"""What a map layer is, and how it learns of changes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.vision.depth.depth_maps import cell_rays

_UNMOVED = 1e-7  # each solve moves every pose by its rounding error
_JPEG = cv2.IMWRITE_JPEG_QUALITY, 95, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, 0x111111  # 4:4:4


@dataclass(frozen=True, eq=False)
class Surface:
    """What one keyframe sees, checked against its neighbours and placed in the map."""

    camera: Camera
    map_from_camera: Sim3  # its scale is the keyframe's median depth, the unit of `depths`
    images: Page[Arrays]  # the depths, and the colours as `packed` gives them

    @property
    def depths(self) -> Array:
        """(h, w) float16 over the whole image; NaN where unconfirmed."""
        return self.images.get()[0]

    @property
    def colors(self) -> Array:
        """(h, w, 3) uint8 RGB."""
        bgr = np.asarray(cv2.imdecode(self.images.get()[1], cv2.IMREAD_COLOR))
        return cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)

    def points(self) -> tuple[Array, Array]:
        """The confirmed cells as points of the map (n, 3), and their colours."""
        points, cells = self.placed(self.map_from_camera)
        return points, self.colors.reshape(-1, 3).take(cells, axis=0)

    def placed(self, pose: Sim3) -> tuple[Array, Array]:
        """Their points (n, 3) under any pose, and the cells' flat indices."""
        depths = self.depths.astype(np.float32)
        matrix = np.column_stack([pose.scale * pose.rotation, pose.translation])
        return _points(depths, cell_rays(self.camera, depths.shape), matrix)

    def distance_from(self, other: "Surface", reach: float) -> float:
        """How far the points within a reach of the camera may have moved; infinite if reshaped."""
        give_way()
        if self.images is not other.images:
            return np.inf
        old, new = other.map_from_camera, self.map_from_camera
        turn = np.linalg.norm(new.scale / old.scale * new.rotation - old.rotation)
        return float(np.linalg.norm(new.translation - old.translation) + turn * reach)


def packed(colors: Array) -> Array:
    """RGB (h, w, 3) as the bytes of a JPEG, which takes a fifth of the room."""
    return cv2.imencode(".jpg", colors[..., ::-1], _JPEG)[1]


class Layer(ABC):
    """A dense product of the main segment. `Mapper.refresh` brings one up to date."""

    def __init__(self) -> None:
        self.surfaces: dict[int, Surface] = {}  # by keyframe id, as the layer last heard of them

    def follow(self, present: Mapping[int, Surface]) -> None:
        """Tell `update` how the present surfaces differ from the known ones."""
        known = self.surfaces
        changed = {k: s for k, s in present.items() if k not in known or self.differ(s, known[k])}
        removed = known.keys() - present.keys()
        self.surfaces = {key: changed.get(key) or known[key] for key in present}
        if changed or removed:
            self.update(changed, removed)

    def differ(self, new: Surface, old: Surface) -> bool:
        """Whether a keyframe has changed enough to matter to this layer."""
        unit = new.map_from_camera.scale
        return new.distance_from(old, unit) > _UNMOVED * unit

    @abstractmethod
    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """Take in the keyframes that are new, moved or reshaped, and forget the removed ones."""


@njit(cache=True, nogil=True)
def _points(depths: Array, rays: Array, matrix: Array) -> tuple[Array, Array]:
    points, cells, count = np.empty((depths.size, 3)), np.empty(depths.size, np.int64), 0
    for y in range(depths.shape[0]):
        for x in range(depths.shape[1]):
            if np.isfinite(depths[y, x]):
                cells[count] = cell = y * depths.shape[1] + x
                for axis in range(3):
                    along = matrix[axis, 0] * rays[cell, 0] + matrix[axis, 1] * rays[cell, 1]
                    points[count, axis] = (along + matrix[axis, 2]) * depths[y, x] + matrix[axis, 3]
                count += 1
    return points[:count], cells[:count]
