"""What one keyframe says about the plan of the floor. Coordinates are metres, with z up."""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import GridConfig
from simsync_ros.geometry import Sim3
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.layers.layer import Surface
from simsync_ros.vision.depth.depth_maps import cell_rays

_BEARINGS = 360
_ANGLES = (np.arange(_BEARINGS) + 0.5) * 2 * np.pi / _BEARINGS
_DIRECTIONS = np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]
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
    pose, depths = upright @ surface.map_from_camera, surface.depths
    eye, stride = pose.translation, np.s_[::_NORMAL_STRIDE, ::_NORMAL_STRIDE]
    rays = cell_rays(surface.camera, depths.shape).reshape(*depths.shape, 3)
    floor = _find_floor(pose.apply(rays[stride] * depths[stride][..., None]), eye, last, config)
    limits = float(config.min_height), float(config.max_height), float(config.range)
    reach, hits = _cast(
        surface.placed(pose)[0], eye, np.zeros(3) if floor is None else floor, *limits
    )

    base = (pose.rigid() @ mount.inverse()).translation
    stood_on = np.linspace(base[:2], eye[:2], 5)
    ends = eye[:2] + reach[:, None] * _DIRECTIONS
    outline = np.r_[ends, stood_on - _BODY_RADIUS, stood_on + _BODY_RADIUS]
    corner, size, free, cells, marks = _rasterise(
        reach, hits, eye, stood_on, outline, float(config.resolution)
    )
    return Scan(surface, eye, floor, corner, size, np.packbits(free), cells, marks)


def sees_through(surface: Surface, upright: Sim3, points: Array, farthest: float) -> Array:
    """For points (n, 3), whether the keyframe measured something clearly behind each."""
    pose, depths = upright @ surface.map_from_camera, surface.depths
    lens, back = surface.camera.resized(*depths.shape[::-1]).matrix, pose.inverse()
    matrix = lens @ np.column_stack([back.scale * back.rotation, back.translation])
    slack = _SEEN_THROUGH[0] / pose.scale
    return _behind(
        depths.astype(np.float32), matrix, points, pose.translation, float(farthest), slack
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _behind(
    depths: Array, matrix: Array, points: Array, eye: Array, farthest: float, slack: float
) -> Array:
    (height, width), found = depths.shape, np.zeros(len(points), np.bool_)
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        depth = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3]
        u = np.rint((matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]) / depth)
        v = np.rint((matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]) / depth)
        in_range = (x - eye[0]) ** 2 + (y - eye[1]) ** 2 < farthest**2
        if in_range and depth > 0 and 0 <= u < width and 0 <= v < height:
            # All around the pixel, and no hole: grazing a wall must not clear it.
            found[k], beyond = True, (1 + _SEEN_THROUGH[1]) * depth + slack
            for row in range(max(int(v) - 1, 0), min(int(v) + 2, height)):
                for column in range(max(int(u) - 1, 0), min(int(u) + 2, width)):
                    found[k] &= depths[row, column] > beyond
    return found


def _find_floor(points: Array, eye: Array, last: Scan | None, config: GridConfig) -> Array | None:
    """The level points (h, w, 3) that continue the last floor, as a plane.

    Heights are measured from it and not from z = 0, which a mount that is a degree off, or the
    map's drift, would soon take through the floor.
    """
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


@njit(cache=True, nogil=True, inline="always")
def _bearing(x: float, y: float) -> int:
    return int(np.floor(np.arctan2(y, x) / (2 * np.pi) * _BEARINGS)) % _BEARINGS


@njit(cache=True, nogil=True)
def _cast(
    points: Array, eye: Array, floor: Array, lowest: float, highest: float, farthest: float
) -> tuple[Array, Array]:
    """How far the floor is free along each bearing, and the obstacles' points (n, 3) in range."""
    seen, blocked = np.zeros(_BEARINGS), np.full(_BEARINGS, farthest)
    hits, count = np.empty_like(points), 0
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        height = z - x * floor[0] - y * floor[1] - floor[2]
        # What lies well below the floor is a drop, and no evidence of free space.
        if -lowest < height < highest:
            bearing = _bearing(x - eye[0], y - eye[1])
            distance = np.sqrt((x - eye[0]) ** 2 + (y - eye[1]) ** 2)
            seen[bearing] = max(seen[bearing], distance)
            if height > lowest and distance < farthest:
                blocked[bearing] = min(blocked[bearing], distance)
                hits[count, 0], hits[count, 1], hits[count, 2] = x, y, z
                count += 1
    return np.minimum(seen, blocked), hits[:count]


@njit(cache=True, nogil=True)
def _rasterise(
    reach: Array, hits: Array, eye: Array, stood_on: Array, outline: Array, side: float
) -> tuple[Array, Array, Array, Array, Array]:
    """A scan's `corner`, `size`, `free`, `hit_cells` and `hits`."""
    corner, size = np.empty(2, np.int64), np.empty(2, np.int64)
    for axis in range(2):
        along = np.concatenate((outline[:, axis], hits[:, axis]))
        corner[axis] = np.floor(along.min() / side) - 1
        size[axis] = np.floor(along.max() / side) + 2 - corner[axis]
    free, best = np.zeros((size[0], size[1]), np.bool_), np.full(size[0] * size[1], -1)
    for i in range(size[0]):
        for j in range(size[1]):
            x, y = (i + corner[0] + 0.5) * side, (j + corner[1] + 0.5) * side
            dx, dy = x - eye[0], y - eye[1]
            free[i, j] = dx * dx + dy * dy < reach[_bearing(dx, dy)] ** 2
            for k in range(len(stood_on)):
                free[i, j] |= (x - stood_on[k, 0]) ** 2 + (
                    y - stood_on[k, 1]
                ) ** 2 < _BODY_RADIUS**2
    # Of a cell's points, that nearest the camera's height is the one most often in view.
    for k in range(len(hits)):
        i, j = int(np.floor(hits[k, 0] / side)), int(np.floor(hits[k, 1] / side))
        cell = (i - corner[0]) * size[1] + j - corner[1]
        if best[cell] < 0 or abs(hits[k, 2] - eye[2]) < abs(hits[best[cell], 2] - eye[2]):
            best[cell] = k
    marks = hits[best[best >= 0]]
    return (
        corner,
        size,
        free,
        np.floor(marks[:, :2] / side).astype(np.int32),
        marks.astype(np.float32),
    )
