"""A coloured mesh: the surfaces fused in a truncated signed distance field, then marching cubes.

The field is held one block at a time, so memory follows the surface and not the volume, and a
change is worked into the blocks that it touches alone.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product

import numpy as np
from scipy import ndimage

from simsync_ros.arrays import Array
from simsync_ros.config import CloudConfig
from simsync_ros.mapping.layers.layer import Layer, Surface
from simsync_ros.vision.depth import depth_maps

_CLOUD_VOXELS = 3  # along one voxel of the field; a finer one would show the depth maps' cells
_BLOCK = 16  # voxels along a side
_TRUNCATION = 3.0  # voxels
_GROWTH = 1.25  # of the voxels, when there are too many or the map's unit has changed by as much
_STILL = 0.1  # of a voxel: a keyframe that has moved its points by less stays where it was
_WELD = 1000  # vertices of neighbouring blocks are one if they agree to this part of a voxel
_CORNERS = np.array(list(product((0, 1), repeat=3)))
_LATTICE = np.indices((_BLOCK + 1,) * 3).reshape(3, -1).T  # blocks share their border samples
_Block = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles that run anticlockwise as the cameras see them."""

    vertices: Array  # (n, 3)
    colors: Array  # (n, 3) uint8 RGB
    faces: Array  # (m, 3) rows of `vertices`


def why_no_mesh() -> str:
    """What is missing for a mesh; empty if nothing."""
    return "" if find_spec("skimage") else "it needs the `mesh` extra: pip install scikit-image"


class MeshLayer(Layer):
    """`mesh` is None while no surface has been confirmed."""

    def __init__(self, config: CloudConfig) -> None:
        super().__init__()
        self._config, self._least_side, self._side = config, 0.0, 0.0
        self._reaching: defaultdict[_Block, set[int]] = defaultdict(set)  # the keyframes' ids
        self._parts: dict[_Block, Mesh | None] = {}
        self.mesh: Mesh | None = None

    def differ(self, new: Surface, old: Surface) -> bool:
        return new.distance_from(old, new.map_from_camera.scale) > _STILL * self._side

    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """Fuse again the blocks that the changed keyframes have left or reached."""
        units = [surface.map_from_camera.scale for surface in self.surfaces.values()]
        side = _CLOUD_VOXELS * self._config.voxel * float(np.median(units or 1.0))
        if side / _GROWTH < self._least_side < side * _GROWTH:
            stale = self._enter(changed, {*changed, *removed})
        else:
            self._least_side, stale = side, self._start_over(side)
        # A surface leaves about one vertex in each column of a block, and touches two blocks.
        most_blocks = max(2 * self._config.max_points // _BLOCK**2, len(_CORNERS))
        while len(self._reaching) > most_blocks:
            stale = self._start_over(_GROWTH * self._side)
        for block in stale:
            self._parts.pop(block, None)
            if seen := [self.surfaces[key] for key in sorted(self._reaching.get(block, ()))]:
                self._parts[block] = _march(_BLOCK * np.array(block), seen, self._side)
        parts = (self._parts[block] for block in sorted(self._parts))
        self.mesh = _welded([part for part in parts if part is not None], self._side)

    def _start_over(self, side: float) -> set[_Block]:
        self._side, self._reaching, self._parts = side, defaultdict(set), {}
        return self._enter(self.surfaces, set())

    def _enter(self, surfaces: Mapping[int, Surface], leaving: set[int]) -> set[_Block]:
        """Note which blocks the surfaces reach. Returns those, and the ones that others leave."""
        stale = {block for block, keys in self._reaching.items() if keys & leaving}
        for block in stale:
            self._reaching[block] -= leaving
            if not self._reaching[block]:
                del self._reaching[block]
        for key, surface in surfaces.items():
            for block in _blocks(surface, self._side):
                self._reaching[block].add(key)
                stale.add(block)
        return stale


def _blocks(surface: Surface, side: float) -> list[_Block]:
    """Those within a voxel of a surface."""
    voxels = np.floor(surface.points()[0] / side).astype(np.int64)
    near = _distinct((_distinct(voxels)[:, None] + 2 * _CORNERS - 1).reshape(-1, 3) // _BLOCK)
    return [*map(tuple, near.tolist())]


def _distinct(cells: Array) -> Array:
    """As `np.unique` by rows, several times faster."""
    cells = cells[np.lexsort(cells.T)]
    return np.vstack([cells[:1], cells[1:][(cells[1:] != cells[:-1]).any(axis=1)]])


def _fuse(points: Array, surfaces: Iterable[Surface], reach: float) -> Array:
    """Weighted sums (n, 5) at points (n, 3): of 1, the distance in front of a surface, and RGB."""
    sums = np.zeros((len(points), 5))
    for surface in surfaces:
        camera, pose, (height, width) = (
            surface.camera,
            surface.map_from_camera,
            surface.depths.shape,
        )
        local = pose.inverse().apply(points)
        rows = np.flatnonzero(local[:, 2] > 0)
        pixels = camera.project(local[rows])
        depths = depth_maps.sample(surface.depths.astype(np.float32), camera, pixels)
        distances = (depths - local[rows, 2]) * pose.scale / reach
        seen = distances > -1
        rows, pixels, distances = rows[seen], pixels[seen], np.minimum(distances[seen], 1)
        x, y = ((pixels + 0.5) * (width / camera.width, height / camera.height)).astype(int).T
        colors = surface.colors[y.clip(0, height - 1), x.clip(0, width - 1)]
        weights = (depths[seen, None] * pose.scale) ** -2.0
        sums[rows] += weights * np.column_stack([np.ones(len(rows)), distances, colors])
    return sums


def _march(origin: Array, surfaces: Sequence[Surface], side: float) -> Mesh | None:
    """The zero level in one block, with vertices in voxels."""
    from skimage.measure import marching_cubes  # an extra

    sums = _fuse(side * (origin + _LATTICE), surfaces, _TRUNCATION * side)
    known = sums[:, 0] > 0
    fields: Array = np.ones((4, len(sums)))
    fields[:, known] = (sums[known, 1:] / sums[known, :1]).T
    fields, known = fields.reshape(4, *(_BLOCK + 1,) * 3), known.reshape((_BLOCK + 1,) * 3)
    if not fields[0].min() < 0 < fields[0].max():
        return None
    vertices, faces = marching_cubes(fields[0], 0.0, allow_degenerate=False)[:2]
    # Where a corner was never seen, the change of sign is the edge of the data and no surface.
    cubes = np.minimum(vertices[faces].mean(axis=1).astype(int), _BLOCK - 1)
    faces = faces[known[tuple((cubes[:, None] + _CORNERS).T)].all(axis=0)]
    used, corners = np.unique(faces.ravel(), return_inverse=True)
    colors = [ndimage.map_coordinates(field, vertices[used].T, order=1) for field in fields[1:]]
    rgb = np.transpose(colors).round().astype(np.uint8)
    return Mesh(origin + vertices[used], rgb, corners.reshape(-1, 3)) if len(faces) else None


def _welded(parts: Sequence[Mesh], side: float) -> Mesh | None:
    if not parts:
        return None
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    vertices = np.concatenate([part.vertices for part in parts])
    keys = np.round(_WELD * vertices).astype(np.int64)
    _, kept, rows = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    faces = rows.ravel()[np.concatenate([p.faces + starts[k] for k, p in enumerate(parts)])]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    return Mesh(side * vertices[kept], np.concatenate([p.colors for p in parts])[kept], faces)
