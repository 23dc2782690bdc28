"""Depth maps corrected by the refined points and checked against each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy import ndimage

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.layers.clearing import later_views, seen_through
from simsync_ros.mapping.layers.layer import Surface
from simsync_ros.mapping.linking.covisibility import Positions, spread
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.depth import depth_maps

_SURE = 0.04  # a point corrects the map if its inverse depth is known to this share
_CORRECTION_CELLS = ((5, 3), (14, 7))  # across the image and across depth, coarse then fine
_CORRECTION_DOUBT = 0.02  # in points per cell: with less evidence the correction fades
_MOST_NEIGHBOURS = 8
_ROUGH_AGREEMENT, _CLOSE_AGREEMENT = 0.08, 0.02  # of depth
_CACHED_MAPS = 100
_FARTHEST = 5.0  # median depths


@dataclass(frozen=True, eq=False)
class _Checked:
    """A keyframe's checked depth map. It follows the keyframe, being in its median depths."""

    revisions: tuple[int, ...]  # of the keyframe and its neighbours; their ids and later views'
    images: Page[tuple[Array, Array]]


class Surfaces:
    """Redoes only those keyframes that have been refined since it was last asked."""

    def __init__(self) -> None:
        self._surfaces: dict[int, _Checked] = {}

    def of(self, graph: Graph, vertices: Sequence[Vertex]) -> dict[int, Surface]:
        """The surfaces of a segment, by keyframe id."""
        fusion = _Fusion(graph)
        self._surfaces = {v.id: self._surface(graph, v, fusion) for v in vertices}
        return {
            v.id: Surface(v.camera, v.map_from_camera @ Sim3(v.median_depth), s.images)
            for v, s in zip(vertices, self._surfaces.values(), strict=True)
        }

    def _surface(self, graph: Graph, vertex: Vertex, fusion: "_Fusion") -> _Checked:
        give_way()
        members = vertex, *_neighbours(graph, vertex)
        revisions = *(member.revision for member in members), *(member.id for member in members)
        later = later_views(fusion.positions, vertex)
        revisions += tuple(view.id for view in later)
        old = self._surfaces.get(vertex.id)
        if old is not None and old.revisions == revisions:
            return old
        depths = fusion.confirmed(vertex, later) / vertex.median_depth
        depths[depths > _FARTHEST] = np.nan
        if old is not None:
            colors = old.images.get()[1]
        else:
            image = decode_image(vertex.keyframe, cv2.IMREAD_COLOR)
            colors = cv2.resize(image, depths.shape[::-1], interpolation=cv2.INTER_AREA)[..., ::-1]
        return _Checked(revisions, graph.paged(Page((depths.astype(np.float16), colors))))


class _Fusion:
    """Pulls the keyframes' depth maps together, then keeps what the neighbours confirm."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.positions = graph, Positions(graph)
        self._corrected = lru_cache(_CACHED_MAPS)(_corrected_depths)
        self._averaged = lru_cache(_CACHED_MAPS)(self._average)

    def confirmed(self, vertex: Vertex, later: Sequence[Vertex]) -> Array:
        """The vertex's fused depths; NaN where too few neighbours agree, or the thing has gone."""
        depths, confirmed = self._compare(vertex, self._averaged, _CLOSE_AGREEMENT)
        confirmed &= ~seen_through(vertex, depths, later, self._corrected)
        return np.where(confirmed, depths, np.nan)

    def _average(self, vertex: Vertex) -> Array:
        return self._compare(vertex, self._corrected, _ROUGH_AGREEMENT)[0]

    def _compare(
        self, vertex: Vertex, depths_of: Callable[[Vertex], Array], tolerance: float
    ) -> tuple[Array, Array]:
        """Depths averaged with the neighbours that agree, and whether enough of them do."""
        own, neighbours = depths_of(vertex), _neighbours(self._graph, vertex)
        agreeing, seeing, weights, excess = np.zeros((4, *own.shape), np.float32)
        for neighbour in neighbours:
            give_way()
            theirs, pose = depths_of(neighbour), relative_pose(neighbour, vertex)
            lens = neighbour.camera.resized(*theirs.shape[::-1])
            x, y, z = depth_maps.carried(own, vertex.camera, pose, lens)
            seen = cv2.remap(theirs, x, y, cv2.INTER_LINEAR, borderValue=(np.nan,))
            difference = (seen - z) / own
            agrees = np.abs(difference) < tolerance
            agreeing += agrees
            seeing += difference > -tolerance  # a nearer surface only hides the point
            weight = np.where(agrees, (own / z) ** 4, 0)  # depth errors grow with distance squared
            weights += weight
            excess += np.where(agrees, weight * difference, 0)
        confirmed = (agreeing >= min(2, len(neighbours))) & (2 * agreeing >= seeing)
        return own * (1 + excess / (weights + 1)), confirmed


def _neighbours(graph: Graph, vertex: Vertex) -> list[Vertex]:
    """Close views share the network's errors, so distant ones are asked as well."""
    return spread(graph.neighbours(vertex.id), _MOST_NEIGHBOURS)


def _corrected_depths(vertex: Vertex) -> Array:
    """The keyframe's depth map in the map's unit, bent to pass through its well-known points."""
    own = vertex.keyframe.inverse_depth_map
    inverse_depths = vertex.in_map_unit(depth_maps.without_jumps(own))
    log_depths = -np.log(np.where(inverse_depths > 0, inverse_depths, np.nan))
    sure = vertex.deviations < _SURE * vertex.inverse_depths
    if not vertex.noise.fixed_scale and sure.any():
        pixels, wanted = vertex.keyframe.points[sure], -np.log(vertex.inverse_depths[sure])
        for cells in _CORRECTION_CELLS:
            log_depths = log_depths + _correction(vertex, log_depths, pixels, wanted, cells)
    return np.exp(log_depths).astype(np.float32)


def _correction(
    vertex: Vertex, log_depths: Array, pixels: Array, wanted: Array, cells: tuple[int, int]
) -> Array:
    """The points' errors, smoothed over the image but not across depth, in a bilateral grid."""
    across, deep = cells
    present = depth_maps.sample(log_depths, vertex.camera, pixels)
    known = np.isfinite(present)
    if not known.any():
        return np.zeros(log_depths.shape)
    pixels, present, errors = pixels[known], present[known], (wanted - present)[known]
    weights = 1 / (1 + (errors / (3 * np.median(np.abs(errors)) + 1e-6)) ** 4)
    nearest, farthest = present.min() - 0.1, present.max() + 0.1

    def coordinates(at: Array, values: Array) -> Array:
        level = np.clip((np.nan_to_num(values) - nearest) / (farthest - nearest), 0, 1)
        return np.vstack(
            [(at / (vertex.camera.width, vertex.camera.height)).T * across, level * deep]
        )

    where = tuple(np.round(coordinates(pixels, present)).astype(int))
    sums = np.zeros((2, across + 1, across + 1, deep + 1))
    np.add.at(sums[0], where, weights * errors)
    np.add.at(sums[1], where, weights)
    sums = ndimage.gaussian_filter(sums, (0, 0.8, 0.8, 0.8), mode="constant")
    field = sums[0] / (sums[1] + _CORRECTION_DOUBT)
    everywhere = coordinates(
        vertex.camera.project(depth_maps.cell_rays(vertex.camera, log_depths.shape)),
        log_depths.ravel(),
    )
    return ndimage.map_coordinates(field, everywhere, order=1).reshape(log_depths.shape)
