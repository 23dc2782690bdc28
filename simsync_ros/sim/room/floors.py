"""Corridors for a wheeled robot, with the plan that a grid is measured against."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import cv2
import numpy as np
from numpy.typing import ArrayLike

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.sim.room.scene import Face, Scene
from simsync_ros.sim.room.textures import Painter

_HEIGHT = 2.4
_TEXELS_PER_METRE = 80
_PANEL = 1.5  # the longest stretch of wall in one colour


@dataclass(frozen=True)
class Floor:
    """Walls round a polygon, which is given anticlockwise."""

    corners: Sequence[tuple[float, float]]

    def scene(self, crates: Sequence[tuple[float, float, float]] = (), seed: int = 0) -> Scene:
        """With cubic crates, each as x, y and edge. They change nothing else."""
        rng, paint_rng = np.random.default_rng(seed).spawn(2)
        painter = Painter(paint_rng, _TEXELS_PER_METRE, 1.0)
        low, high = np.min(self.corners, axis=0), np.max(self.corners, axis=0)
        length, width = high - low
        faces = [
            _face([low[0], high[1], 0], [length, 0, 0], [0, -width, 0], painter.floor),
            _face([*low, _HEIGHT], [length, 0, 0], [0, width, 0], painter.ceiling),
        ]

        def wall(start: Array, end: Array, height: float) -> Face:
            """Seen from the left of the way from `start` to `end`."""
            paint = partial(painter.terrain, base=rng.uniform(90, 200, 3), grain=0.06)
            return _face([*end, height], [*(start - end), 0], [0, 0, -height], paint)

        for start, end in _sides(self.corners):
            joints = np.linspace(start, end, 1 + math.ceil(math.dist(start, end) / _PANEL))
            faces += [wall(near, far, _HEIGHT) for near, far in pairwise(joints)]
        for x, y, edge in crates:
            square = np.array([[-1, 1], [1, 1], [1, -1], [-1, -1]]) * edge / 2 + (x, y)
            faces += [wall(start, end, edge) for start, end in _sides(square)]
            faces.append(_face([*square[0], edge], [edge, 0, 0], [0, -edge, 0], painter.floor))
        return Scene(faces)

    def clearance(self, points: Array) -> Array:
        """The distance of points (n, 2) from the nearest wall; negative behind the walls."""
        distances, windings = np.full(len(points), np.inf), np.zeros(len(points))
        for start, end in _sides(self.corners):
            wall = end - start
            share = np.clip((points - start) @ wall / (wall @ wall), 0, 1)
            gaps = np.linalg.norm(points - start - share[:, None] * wall, axis=1)
            distances = np.minimum(distances, gaps)
            windings += np.angle(((end - points) @ (1, 1j)) * np.conj((start - points) @ (1, 1j)))
        return np.where(windings > np.pi, distances, -distances)


def _sides(corners: ArrayLike) -> list[tuple[Array, Array]]:
    points = np.array(corners, float)
    return list(zip(points, np.roll(points, -1, axis=0), strict=True))


def _face(corner: list, right: list, down: list, paint: Callable[[float, float], Array]) -> Face:
    texture = cv2.convertScaleAbs(paint(math.hypot(*right), math.hypot(*down)))
    return Face(np.array(corner, float), np.array(right, float), np.array(down, float), texture)


def on_floor(x: float, y: float, yaw: float) -> Sim3:
    """`world_from_base` of a robot."""
    return Sim3(1.0, exp_rotation(np.array([0, 0, yaw])), np.array([x, y, 0.0]))


def drive(
    waypoints: Sequence[tuple[float, float]], step: float = 0.1, turn_deg: float = 6.0
) -> list[Sim3]:
    """`world_from_base` of a robot that turns on the spot at each waypoint and drives straight."""
    poses, yaw = [], None
    for start, end in pairwise(np.array(waypoints, float)):
        heading = float(np.arctan2(*(end - start)[::-1]))
        turn = 0.0 if yaw is None else float(np.angle(np.exp(1j * (heading - yaw))))
        turns = np.linspace(turn, 0, int(np.ceil(abs(np.degrees(turn)) / turn_deg)), endpoint=False)
        poses += [on_floor(start[0], start[1], heading - left) for left in turns]
        count = int(np.ceil(np.linalg.norm(end - start) / step))
        stops = np.linspace(start, end, count, endpoint=False)
        poses += [on_floor(x, y, heading) for x, y in stops]
        yaw = heading
    return poses
