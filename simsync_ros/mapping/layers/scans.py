"""What one keyframe says about the plan of the floor. Coordinates are metres, with z up."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from simsync_ros.arrays import Array
from simsync_ros.config import GridConfig
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.layers.layer import Surface
from simsync_ros.vision.depth.depth_maps import cell_rays

_BEARINGS = 360
_BODY_RADIUS = 0.15  # any robot fills this much, which it never sees but has to plan from
_NORMAL_STRIDE = 3  # depth cells; between closer ones a sensor's noise decides the normal
_LEVEL = np.cos(np.radians(25))
_FLOOR_SHARE = 0.01  # of the image; with less, the floor is taken to go on as it was
_FLOOR_TILT = np.tan(np.radians(3))  # how far a mount or the map may lean
_FLOOR_STIFFNESS = 5.0  # m^2: as many points at this lever hold the slope where it was
_DEEPEST_FLOOR = 2.5
_SEEN_THROUGH = 0.05, 0.03  # by how many metres, plus which share of the depth


@dataclass(frozen=True, eq=False)
class Scan:
    """Cells are pairs (x, y) of whole numbers, counted from the map's origin."""

    surface: Surface
    eye: Array  # (3,) the camera's position
    floor: Array | None  # (3,) a, b, c of the plane z = a x + b y + c; None until one is seen
    corner: Array  # (2,) the cell at `free[0, 0]`
    size: Array  # (2,) the shape of `free`
    free_bits: Array
    hit_cells: Array  # (n, 2) int32
    hits: Array  # (n, 3) float32: one obstacle point in each of those

    @property
    def free(self) -> Array:
        """(w, h) bool: under the robot, or crossed by a ray before any obstacle."""
        return np.unpackbits(self.free_bits, count=self.size.prod()).view(bool).reshape(self.size)


def take_scan(
    surface: Surface, upright: Sim3, mount: Sim3, last: Scan | None, config: GridConfig
) -> Scan:
    """Sort a surface into floor, obstacles and ceiling. `last` is the keyframe before.

    `mount` is its `base_from_camera`.
    """
    pose, shape = upright @ surface.map_from_camera, surface.depths.shape
    eye = pose.translation
    points = pose.apply(cell_rays(surface.camera, shape) * surface.depths.reshape(-1, 1))
    floor = _find_floor(points.reshape(*shape, 3), eye, last, config)
    points = points[np.isfinite(points[:, 2])]
    heights = _heights(points, np.zeros(3) if floor is None else floor)
    # What lies well below the floor is a drop, and no evidence of free space.
    matters = (heights > -config.min_height) & (heights < config.max_height)
    points, is_obstacle = points[matters], heights[matters] > config.min_height
    bearings, ranges = _polar(points[:, :2] - eye[:2])

    reach = np.zeros(_BEARINGS)
    np.maximum.at(reach, bearings, np.minimum(ranges, config.range))
    np.minimum.at(reach, bearings[is_obstacle], ranges[is_obstacle])
    hits = points[is_obstacle & (ranges < config.range)]
    base = (pose.rigid() @ mount.inverse()).translation
    stood_on = np.linspace(base[:2], eye[:2], 5)
    angles = (np.arange(_BEARINGS) + 0.5) * 2 * np.pi / _BEARINGS
    ends = eye[:2] + reach[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    outline = np.r_[ends, hits[:, :2], stood_on - _BODY_RADIUS, stood_on + _BODY_RADIUS]
    corner = np.floor(outline.min(axis=0) / config.resolution).astype(int) - 1
    size = np.floor(outline.max(axis=0) / config.resolution).astype(int) + 2 - corner
    centres = (np.indices(size).reshape(2, -1).T + corner + 0.5) * config.resolution
    bearings, ranges = _polar(centres - eye[:2])
    under_robot = cdist(centres, stood_on).min(axis=1) < _BODY_RADIUS
    free = np.packbits((ranges < reach[bearings]) | under_robot)

    # Of a cell's points, that nearest the camera's height is the one most often in view.
    hits = hits[np.argsort(np.abs(hits[:, 2] - eye[2]), kind="stable")]
    cells = np.floor(hits[:, :2] / config.resolution).astype(int)
    first = np.unique((cells - corner) @ (size[1], 1), return_index=True)[1]
    marks = cells[first].astype(np.int32), hits[first].astype(np.float32)
    return Scan(surface, eye, floor, corner, size, free, *marks)


def sees_through(surface: Surface, upright: Sim3, points: Array, farthest: float) -> Array:
    """For points (n, 3), whether the keyframe measured something clearly behind each."""
    pose, (height, width) = upright @ surface.map_from_camera, surface.depths.shape
    there = pose.inverse().apply(points)
    in_range = np.linalg.norm(points[:, :2] - pose.translation[:2], axis=1) < farthest
    ahead = np.flatnonzero(in_range & (there[:, 2] > 0))
    x, y = np.rint(surface.camera.resized(width, height).project(there[ahead])).T
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    ahead, x, y = ahead[inside], x[inside].astype(int), y[inside].astype(int)
    # The nearest around the pixel, with a hole as near as can be: grazing a wall must not clear it.
    nearest = cv2.erode(np.nan_to_num(surface.depths.astype(np.float32)), np.ones((3, 3), np.uint8))
    metres, share = _SEEN_THROUGH
    result = np.zeros(len(points), bool)
    result[ahead] = nearest[y, x] > (1 + share) * there[ahead, 2] + metres / pose.scale
    return result


def _find_floor(points: Array, eye: Array, last: Scan | None, config: GridConfig) -> Array | None:
    """The level points (h, w, 3) that continue the last floor, as a plane.

    Heights are measured from it and not from z = 0, which a mount that is a degree off, or the
    map's drift, would soon take through the floor.
    """
    points = points[::_NORMAL_STRIDE, ::_NORMAL_STRIDE]
    fewest = _FLOOR_SHARE * points[..., 0].size
    normals = np.cross(points[1:, :-1] - points[:-1, :-1], points[:-1, 1:] - points[:-1, :-1])
    level = points[:-1, :-1][normals[..., 2] > _LEVEL * np.linalg.norm(normals, axis=-1)]
    level = level[np.linalg.norm(level[:, :2] - eye[:2], axis=1) < config.range]
    step = config.min_height / 2
    if last is None or last.floor is None:
        guess = _first_floor(level[:, 2], step, fewest)
        return None if guess is None else _fit_floor(level, eye, guess, step, fewest)
    # After a jump in the map, a robot's camera is still as high above the floor as it was.
    rise = np.diff(_heights(np.array([last.eye, eye]), last.floor))[0]
    for guess in (last.floor, last.floor + np.array([0, 0, rise])):
        floor = _fit_floor(level, eye, guess, step, fewest)
        # A step up or down, such as a pallet that fills the view, is not the floor.
        if floor is not None and abs((floor - guess) @ (*eye[:2], 1)) < step:
            return floor
    return last.floor


def _fit_floor(level: Array, eye: Array, floor: Array, step: float, fewest: float) -> Array | None:
    """The plane through the level points (n, 3) near a guess, if there are enough."""
    design = np.c_[level[:, :2] - eye[:2], np.ones(len(level))]
    for tolerance in (step + _FLOOR_TILT * np.hypot(*design.T[:2]), step, step / 2):
        heights = _heights(level, floor)
        near = np.abs(heights) < tolerance
        if near.sum() < fewest:
            return None
        normal_matrix = design[near].T @ design[near] + np.diag([1, 1, 0]) * _FLOOR_STIFFNESS
        change = np.linalg.solve(normal_matrix, design[near].T @ heights[near])
        floor = floor + change - (0, 0, change[:2] @ eye[:2])
    return floor


def _first_floor(heights: Array, step: float, fewest: float) -> Array | None:
    """At the base if there is a level surface, and else the lowest one beneath it."""
    for height in (0, *np.arange(-_DEEPEST_FLOOR, 0, step)):
        if np.count_nonzero(np.abs(heights - height) < step) >= fewest:
            return np.array([0.0, 0.0, height])
    return None


def _heights(points: Array, floor: Array) -> Array:
    return points[:, 2] - points[:, :2] @ floor[:2] - floor[2]


def _polar(offsets: Array) -> tuple[Array, Array]:
    """The number of the bearing, and the range."""
    turns = np.arctan2(offsets[:, 1], offsets[:, 0]) / (2 * np.pi)
    return np.floor(turns * _BEARINGS).astype(int) % _BEARINGS, np.hypot(*offsets.T)
