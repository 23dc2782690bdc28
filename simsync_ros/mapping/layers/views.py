"""A keyframe's depth map and image, in the map's unit and as an ideal pinhole would have them."""

from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from scipy import ndimage

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.calibration import ZOOM
from simsync_ros.vision.depth import depth_maps

_SURE = 0.04  # a point corrects the map if its inverse depth is known to this share
_CORRECTION_CELLS = ((5, 3), (14, 7))  # across the image and across depth, coarse then fine
_CORRECTION_DOUBT = 0.02  # in points per cell: with less evidence the correction fades
_SURROUNDINGS = 1.2  # cells over which brightness and contrast are levelled
_NOISE = 4.0  # grey levels
_COARSE = 5  # cells between the places at which a view is straightened
_REDUCED = {4: cv2.IMREAD_REDUCED_COLOR_4, 2: cv2.IMREAD_REDUCED_COLOR_2}


@dataclass(frozen=True, eq=False)
class View:
    """All arrays have the size of the keyframe's depth map."""

    vertex: Vertex
    depths: Array  # (h, w) float32; NaN is unknown
    sources: Array | None  # (2, h, w) the keyframe's own cell behind each, unless that is itself

    @classmethod
    def of(cls, vertex: Vertex) -> "View":
        """Measured depths are taken as they are. Predicted ones are bent to the refined points."""
        if vertex.noise.fixed_scale:
            own = depth_maps.without_jumps(vertex.keyframe.inverse_depth_map)
            return cls(vertex, depth_maps.invert(vertex.in_map_unit(own)), None)
        depths = _corrected(vertex)
        sources = _sources(vertex, depths)
        return cls(vertex, _resampled(depths, sources), sources)

    @cached_property
    def lens(self) -> Camera:
        """The pinhole of the cells."""
        return ideal_camera(self.vertex).resized(*self.depths.shape[::-1])

    @cached_property
    def nearest(self) -> Array:
        """The least depth around each cell, or 0 by a hole: a ray that grazes clears nothing."""
        return cv2.erode(np.fmax(self.depths, 0), np.ones((3, 3), np.uint8))

    @cached_property
    def colors(self) -> Array:
        """(h, w, 3) uint8 RGB."""
        image = _image(self.vertex.keyframe, self.depths.shape[1])
        small = cv2.resize(image, self.depths.shape[::-1], interpolation=cv2.INTER_AREA)
        return _resampled(cv2.cvtColor(small, cv2.COLOR_BGR2RGB), self.sources)

    @cached_property
    def texture(self) -> Array:
        """(h, w) float32: the brightness, without what exposure and shading add."""
        gray = cv2.cvtColor(self.colors.astype(np.float32), cv2.COLOR_RGB2GRAY)
        detail = gray - cv2.GaussianBlur(gray, (0, 0), _SURROUNDINGS)
        return detail / np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), _SURROUNDINGS) + _NOISE**2)


def ideal_camera(vertex: Vertex) -> Camera:
    """The pinhole of a vertex's view."""
    camera = vertex.camera
    zoom = 1.0 if vertex.noise.fixed_scale else 1 + float(vertex.calibration[ZOOM])
    return replace(camera, fx=camera.fx / zoom, fy=camera.fy / zoom)


def projection(target: View, host: View) -> Array:
    """The matrix (3, 4) that takes the host's cell (x d, y d, d, 1) to the target's."""
    pose, lens = relative_pose(target.vertex, host.vertex), host.lens
    back = (1 / lens.fx, 0, -lens.cx / lens.fx), (0, 1 / lens.fy, -lens.cy / lens.fy), (0, 0, 1)
    matrix = target.lens.matrix @ np.column_stack([pose.rotation @ back, pose.translation])
    return matrix.astype(np.float32)


def _image(keyframe: PagedKeyframe, least_width: int) -> Array:
    """In BGR. A JPEG decodes faster at a half or a quarter of its size."""
    size = np.array([keyframe.camera.height, keyframe.camera.width])
    for factor, flags in _REDUCED.items():
        if keyframe.jpeg and size[1] >= factor * least_width and not (size % factor).any():
            image = cv2.imdecode(np.frombuffer(keyframe.jpeg, np.uint8), flags)
            if image is not None and (factor * np.array(image.shape[:2]) == size).all():
                return image
    return decode_image(keyframe, cv2.IMREAD_COLOR)


def _sources(vertex: Vertex, depths: Array) -> Array:
    """The lens's error and the rolling shutter's shear are smooth, so one step undoes them."""
    camera, (height, width) = vertex.camera, depths.shape
    coarse = cv2.resize(1 / depths, (1 + width // _COARSE, 1 + height // _COARSE))
    pixels = camera.project(depth_maps.cell_rays(camera, coarse.shape))
    straight = vertex.straight(pixels, np.nan_to_num(coarse.ravel(), nan=1 / vertex.median_depth))
    misses = (ideal_camera(vertex).project(camera.rays(straight)) - pixels) * width / camera.width
    misses = cv2.resize(misses.astype(np.float32).reshape(*coarse.shape, 2), (width, height))
    return np.indices(depths.shape, np.float32)[::-1] - misses.transpose(2, 0, 1)


def _resampled(image: Array, sources: Array | None) -> Array:
    if sources is None:
        return image
    return cv2.remap(
        image, sources[0], sources[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )


def _corrected(vertex: Vertex) -> Array:
    """The keyframe's depth map in the map's unit, bent to pass through its well-known points."""
    inverse_depths = vertex.in_map_unit(vertex.keyframe.inverse_depth_map.astype(np.float32))
    log_depths = np.log(depth_maps.invert(inverse_depths))
    sure, camera = vertex.deviations < _SURE * vertex.inverse_depths, vertex.camera
    smooth = depth_maps.without_jumps(inverse_depths)
    sure &= depth_maps.sample(smooth, camera, vertex.keyframe.points) > 0
    pixels, wanted = vertex.keyframe.points[sure], -np.log(vertex.inverse_depths[sure])
    for cells in _CORRECTION_CELLS:
        _correct(camera, log_depths, pixels, wanted, cells)
    return np.exp(log_depths)


def _correct(
    camera: Camera, log_depths: Array, pixels: Array, wanted: Array, cells: tuple[int, int]
) -> None:
    """Add the points' errors, smoothed over the image but not across depth: a bilateral grid."""
    across, deep = cells
    present = depth_maps.sample(log_depths, camera, pixels)
    if not (known := np.isfinite(present)).any():
        return
    pixels, present, errors = pixels[known], present[known], (wanted - present)[known]
    weights = 1 / (1 + (errors / (3 * np.median(np.abs(errors)) + 1e-6)) ** 4)
    nearest, farthest = present.min() - 0.1, present.max() + 0.1
    levels = (present - nearest) / (farthest - nearest) * deep
    places = np.vstack([(pixels / (camera.width, camera.height)).T * across, levels])
    where = tuple(np.round(places).astype(int))
    sums = np.zeros((2, across + 1, across + 1, deep + 1))
    np.add.at(sums[0], where, weights * errors)
    np.add.at(sums[1], where, weights)
    sums = ndimage.gaussian_filter(sums, (0, 0.8, 0.8, 0.8), mode="constant")
    _add_field(sums[0] / (sums[1] + _CORRECTION_DOUBT), nearest, farthest, log_depths)


@njit(cache=True, nogil=True, error_model="numpy")
def _add_field(field: Array, nearest: float, farthest: float, log_depths: Array) -> None:
    """Add to each cell the trilinear value of a field over x, y and the logarithm of depth."""
    (height, width), (across, _, deep) = log_depths.shape, field.shape
    for y in range(height):
        v = (y + 0.5) / height * (across - 1)
        j = int(v)
        plane = field[:, j] + (v - j) * (field[:, j + 1] - field[:, j])
        for x in range(width):
            level = (log_depths[y, x] - nearest) / (farthest - nearest)
            if np.isfinite(level):
                u, w = (x + 0.5) / width * (across - 1), min(max(level, 0), 0.9999) * (deep - 1)
                i, k = int(u), int(w)
                low = plane[i, k] + (u - i) * (plane[i + 1, k] - plane[i, k])
                high = plane[i, k + 1] + (u - i) * (plane[i + 1, k + 1] - plane[i, k + 1])
                log_depths[y, x] += low + (w - k) * (high - low)
