"""What a map layer is, and how it learns of changes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth.depth_maps import cell_rays

_UNMOVED = 1e-7  # each solve moves every pose by its rounding error


@dataclass(frozen=True, eq=False)
class Surface:
    """What one keyframe sees, checked against its neighbours and placed in the map."""

    camera: Camera
    map_from_camera: Sim3  # its scale is the keyframe's median depth, the unit of `depths`
    depths: Array  # (h, w) float16 over the whole image; NaN where unconfirmed
    colors: Array  # (h, w, 3) uint8 RGB

    def points(self) -> tuple[Array, Array]:
        """The confirmed cells as points of the map (n, 3), and their colours."""
        known = np.isfinite(self.depths)
        points = cell_rays(self.camera, known.shape)[known.ravel()] * self.depths[known, None]
        return self.map_from_camera.apply(points), self.colors[known]

    def differs_from(self, other: "Surface") -> bool:
        """Whether it was reshaped or moved."""
        gap = other.map_from_camera.inverse() @ self.map_from_camera
        parts = gap.scale - 1, gap.rotation - np.eye(3), gap.translation
        return self.depths is not other.depths or max(np.abs(p).max() for p in parts) > _UNMOVED


class Layer(ABC):
    """A dense product of the main segment. `Mapper.refresh` brings one up to date."""

    def __init__(self) -> None:
        self.surfaces: dict[int, Surface] = {}  # by keyframe id, as the layer last heard of them

    def follow(self, present: Mapping[int, Surface]) -> None:
        """Tell `update` how the present surfaces differ from the known ones."""
        known = self.surfaces
        changed = {k: s for k, s in present.items() if k not in known or s.differs_from(known[k])}
        removed = known.keys() - present.keys()
        self.surfaces = {key: changed.get(key) or known[key] for key in present}
        if changed or removed:
            self.update(changed, removed)

    @abstractmethod
    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """Take in the keyframes that are new, moved or reshaped, and forget the removed ones."""
