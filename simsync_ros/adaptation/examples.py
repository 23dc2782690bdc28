"""What a trusted map teaches: its keyframes' images, with the depths that several views confirm."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.layers.layer import Layer, Surface
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.mapping.world.site import LENT_DEVIATION, SITE
from simsync_ros.offline.saved_map import read_map, require_linked
from simsync_ros.vision.depth.depth_maps import cell_rays, invert
from simsync_ros.vision.records import DepthKind

_LEAST_CONFIRMED = 0.1  # of a keyframe's cells
_SURE, _SPOT_CELLS = 0.1, 3  # a point known to this share stands for the cells within this radius
_TURN = np.radians([2.5, 5, 2.5])  # standard deviations of a varied view's tilt, pan and roll
_ZOOM = 0.95, 1.12
_GAIN, _TINT = 0.2, 0.04


@dataclass(frozen=True, eq=False)
class Example:
    """One keyframe."""

    vertex: Vertex
    confirmed: Array  # (h, w) float32 depths over the image, in the map's unit; NaN is unknown

    @cached_property
    def depths(self) -> Array:
        """The same with triangulated points in the gaps, where the background mostly is."""
        vertex, spots = self.vertex, np.full_like(self.confirmed, np.nan)
        sure = vertex.triangulated & (vertex.deviations < _SURE * vertex.inverse_depths)
        cells = vertex.keyframe.points[sure] * spots.shape[1] / vertex.camera.width
        for cell, value in zip(cells.astype(int), vertex.inverse_depths[sure], strict=True):
            cv2.circle(spots, cell.tolist(), _SPOT_CELLS, (1 / value,), cv2.FILLED)
        return np.where(self.confirmed > 0, self.confirmed, spots)

    @property
    def image(self) -> Array:
        """(H, W, 3) uint8 RGB."""
        return cv2.cvtColor(decode_image(self.vertex.keyframe, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)

    def varied(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The image and the depths with the camera turned and zoomed, in another light."""
        camera, turn = self.vertex.camera, exp_rotation(rng.normal(0, _TURN))
        old_from_new = turn @ np.diag([1, 1, rng.uniform(*_ZOOM)])
        lens = camera.resized(*self.depths.shape[::-1])
        depths = _warped(self.depths, lens, old_from_new, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)
        depths /= (cell_rays(camera, depths.shape) @ old_from_new[2]).reshape(depths.shape)
        image = _warped(self.image, camera, old_from_new, cv2.INTER_LINEAR, cv2.BORDER_REFLECT)
        gains = np.exp(rng.normal(0, _GAIN) + rng.normal(0, _TINT, 3))
        return cv2.transform(image, np.diag(gains)), depths


@dataclass(frozen=True, eq=False)
class Lesson:
    """One map."""

    path: Path
    examples: list[Example]  # in the order of arrival
    why_no_metres: str  # empty if the depths are in metres


def read_lesson(path: Path, config: Config, most: int) -> Lesson:
    """At most `most` examples, spread over the main segment. InputError unless it is trusted."""
    saved = read_map(path, config)
    require_linked(saved)
    mapper = Mapper(allowing_for([saved.lens_error], config), saved.state)
    if (result := mapper.solve(final=True)) is None:
        raise InputError(f"no two keyframes of the map {path} share enough points for a solve")
    if not result.quality.trusted:
        raise InputError(
            f"the map {path} is not trusted, and would teach its errors: "
            + " | ".join(result.quality.reasons)
        )
    mapper.refresh(layer := _Surfaces())
    segment, examples = saved.state.main_segment(), []
    for vertex in segment[:: 1 + (len(segment) - 1) // most]:
        surface = layer.surfaces[vertex.id]
        depths = np.float32(surface.map_from_camera.scale) * surface.depths.astype(np.float32)
        if vertex.keyframe.depth_kind is DepthKind.SENSOR:  # whose far values need no second view
            depths = invert(vertex.keyframe.inverse_depth_map.astype(np.float32))
        if np.mean(depths > 0) >= _LEAST_CONFIRMED:
            examples.append(Example(vertex, depths))
    return Lesson(path, examples, _why_no_metres(result, segment[0]))


class _Surfaces(Layer):
    def update(self, changed: Mapping[int, Surface], removed: Collection[int]) -> None:
        """The surfaces themselves are all that is wanted."""


def _why_no_metres(result: MapResult, member: Vertex) -> str:
    """Only a measured metre is passed on, so that errors cannot grow from model to model."""
    if not result.metric:
        return "is not in metres"
    if np.isinf(result.scale_deviation):
        return "" if member.noise.fixed_scale else "has its metres from a network"
    if SITE in result.scale_from:
        return "has its metres from an adapted model"
    if result.scale_deviation > LENT_DEVIATION:
        return f"knows its scale only to {result.scale_deviation:.1%}"
    return ""


def _warped(values: Array, camera: Camera, old_from_new: Array, sampling: int, rim: int) -> Array:
    homography = camera.matrix @ old_from_new @ np.linalg.inv(camera.matrix)
    size, flags = (camera.width, camera.height), sampling | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(values, homography, size, None, flags, rim, (np.nan,))
