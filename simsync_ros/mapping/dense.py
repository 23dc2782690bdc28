"""The dense map: depth maps corrected by refined points, checked against each other, and fused."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from simsync_ros.arrays import Array
from simsync_ros.config import CloudConfig
from simsync_ros.mapping.graph import Graph
from simsync_ros.mapping.linking import decode_image
from simsync_ros.mapping.node import Node, relative_pose
from simsync_ros.mapping.result import Cloud
from simsync_ros.mapping.voxels import VoxelGrid
from simsync_ros.vision import depth_maps

_SURE = 0.04  # a point corrects the map if its inverse depth is known to this share
_CORRECTION_CELLS = ((5, 3), (14, 7))  # across the image and across depth, coarse then fine
_CORRECTION_DOUBT = 0.02  # in points per cell: with less evidence the correction fades
_WITNESSES = 6
_AGREEMENT = 0.04  # of depth
_FARTHEST = 5.0  # median depths


@dataclass(frozen=True, eq=False)
class _Surface:
    """A keyframe's checked depth map. It follows the keyframe, being in its median depths."""

    revisions: tuple[tuple[int, int], ...]  # of the keyframe and its witnesses
    depths: Array  # (h, w) float16; NaN where unconfirmed
    colors: Array  # (h, w, 3)


class DenseMap:
    """Builds the cloud, and redoes only those keyframes that have been refined since."""

    def __init__(self, config: CloudConfig) -> None:
        self._config = config
        self._surfaces: dict[int, _Surface] = {}

    def cloud(self, graph: Graph, nodes: Sequence[Node]) -> Cloud:
        """The voxel-filtered cloud of a segment."""
        unit = float(np.median([node.median_depth for node in nodes]))
        grid = VoxelGrid(self._config.voxel * unit, self._config.max_points)
        corrected: dict[int, Array] = {}
        self._surfaces = {node.id: self._surface(graph, node, corrected) for node in nodes}
        for node in nodes:
            surface = self._surfaces[node.id]
            known = np.isfinite(surface.depths)
            depths = node.median_depth * surface.depths[known].astype(float)
            points = _rays(node)[known.ravel()] * depths[:, None]
            grid.add(node.map_from_camera.apply(points), surface.colors[known])
        return grid.cloud()

    def _surface(self, graph: Graph, node: Node, corrected: dict[int, Array]) -> _Surface:
        witnesses = graph.neighbours(node.id, _WITNESSES)
        revisions = tuple((member.id, member.revision) for member in (node, *witnesses))
        old = self._surfaces.get(node.id)
        if old is not None and old.revisions == revisions:
            return old
        for member in (node, *witnesses):
            if member.id not in corrected:
                corrected[member.id] = corrected_depths(member).astype(np.float32)
        depths = _confirmed(node, witnesses, corrected) / node.median_depth
        depths[depths > _FARTHEST] = np.nan
        if old is not None:
            return _Surface(revisions, depths.astype(np.float16), old.colors)
        image = decode_image(node.keyframe, cv2.IMREAD_COLOR)
        colors = cv2.resize(image, depths.shape[::-1], interpolation=cv2.INTER_AREA)[..., ::-1]
        return _Surface(revisions, depths.astype(np.float16), colors)


def corrected_depths(node: Node) -> Array:
    """The keyframe's depth map in the map's unit, bent to pass through its well-known points."""
    own = node.keyframe.inverse_depth_map
    inverse_depths = node.in_map_unit(depth_maps.without_edges(own))
    log_depths = -np.log(np.where(inverse_depths > 0, inverse_depths, np.nan))
    sure = node.deviations < _SURE * node.inverse_depths
    if not node.measured and sure.any():
        pixels, wanted = node.keyframe.points[sure], -np.log(node.inverse_depths[sure])
        for cells in _CORRECTION_CELLS:
            log_depths = log_depths + _correction(node, log_depths, pixels, wanted, cells)
    return np.exp(log_depths)


def _correction(
    node: Node, log_depths: Array, pixels: Array, wanted: Array, cells: tuple[int, int]
) -> Array:
    """The points' errors, smoothed over the image but not across depth, in a bilateral grid."""
    across, deep = cells
    present = depth_maps.sample(log_depths, node.camera, pixels)
    known = np.isfinite(present)
    if not known.any():
        return np.zeros(log_depths.shape)
    pixels, present, errors = pixels[known], present[known], (wanted - present)[known]
    weights = 1 / (1 + (errors / (3 * np.median(np.abs(errors)) + 1e-6)) ** 4)
    nearest, farthest = present.min() - 0.1, present.max() + 0.1

    def coordinates(at: Array, values: Array) -> Array:
        level = np.clip((np.nan_to_num(values) - nearest) / (farthest - nearest), 0, 1)
        return np.vstack([(at / (node.camera.width, node.camera.height)).T * across, level * deep])

    where = tuple(np.round(coordinates(pixels, present)).astype(int))
    sums = np.zeros((2, across + 1, across + 1, deep + 1))
    np.add.at(sums[0], where, weights * errors)
    np.add.at(sums[1], where, weights)
    sums = ndimage.gaussian_filter(sums, (0, 0.8, 0.8, 0.8), mode="constant")
    field = sums[0] / (sums[1] + _CORRECTION_DOUBT)
    everywhere = coordinates(_pixels(node), log_depths.ravel())
    return ndimage.map_coordinates(field, everywhere, order=1).reshape(log_depths.shape)


def _confirmed(node: Node, witnesses: Sequence[Node], corrected: dict[int, Array]) -> Array:
    """Depths averaged with the neighbours that agree; NaN where too few do."""
    own = corrected[node.id]
    points = _rays(node) * own.reshape(-1, 1)
    agreeing, seeing, excess = np.zeros((3, own.size))
    for witness in witnesses:
        there = relative_pose(witness, node).apply(points)
        there[there[:, 2] <= 0] = np.nan
        seen = depth_maps.sample(
            corrected[witness.id], witness.camera, witness.camera.project(there)
        )
        difference = (seen - there[:, 2]) / own.ravel()
        agrees = np.abs(difference) < _AGREEMENT
        agreeing += agrees
        seeing += difference > -_AGREEMENT  # a nearer surface only hides the point
        excess += np.where(agrees, difference, 0)
    enough = (agreeing >= min(2, len(witnesses))) & (2 * agreeing >= seeing)
    return own * np.where(enough, 1 + excess / (agreeing + 1), np.nan).reshape(own.shape)


def _pixels(node: Node) -> Array:
    """The image pixels (h w, 2) at the centres of the depth map's cells."""
    height, width = node.keyframe.inverse_depth_map.shape
    cells = np.dstack(np.meshgrid(np.arange(width), np.arange(height))).reshape(-1, 2)
    return (cells + 0.5) * (node.camera.width / width, node.camera.height / height) - 0.5


def _rays(node: Node) -> Array:
    return node.camera.rays(_pixels(node))
