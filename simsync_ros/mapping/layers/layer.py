"""What a map layer is, and how it learns of changes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.vision.depth.depth_maps import cell_rays

_UNMOVED = 1e-7  # each solve moves every pose by its rounding error


@dataclass(frozen=True, eq=False)
class Surface:
    """What one keyframe sees, checked against its neighbours and placed in the map."""

    camera: Camera
    map_from_camera: Sim3  # its scale is the keyframe's median depth, the unit of `depths`
    images: Page[tuple[Array, Array]]

    @property
    def depths(self) -> Array:
        """(h, w) float16 over the whole image; NaN where unconfirmed."""
        return self.images.get()[0]

    @property
    def colors(self) -> Array:
        """(h, w, 3) uint8 RGB."""
        return self.images.get()[1]

    def points(self) -> tuple[Array, Array]:
        """The confirmed cells as points of the map (n, 3), and their colours."""
        known = np.isfinite(self.depths)
        points = cell_rays(self.camera, known.shape)[known.ravel()] * self.depths[known, None]
        return self.map_from_camera.apply(points), self.colors[known]

    def distance_from(self, other: "Surface", reach: float) -> float:
        """How far the points within a reach of the camera may have moved; infinite if reshaped."""
        give_way()
        if self.images is not other.images:
            return np.inf
        old, new = other.map_from_camera, self.map_from_camera
        turn = np.linalg.norm(new.scale / old.scale * new.rotation - old.rotation)
        return float(np.linalg.norm(new.translation - old.translation) + turn * reach)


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
