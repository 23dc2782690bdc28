"""A winding ring corridor of any length, in which no place looks like another.

Only the surroundings of the camera are ever painted, so a kilometre fits in memory.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.sim.room import Footage, Scene, look, pinhole
from simsync_ros.sim.room.scene import Face
from simsync_ros.sim.room.textures import Painter

_WAVE, _SWING = 24.0, 1.6  # the length and the amplitude of a bend, m
_WIDTH, _HEIGHT, _EYE = 2.4, 2.4, 1.2
_PANEL, _TILE = 1.5, 3.0
_BEHIND, _AHEAD, _AT_ONCE = 1, 12, 6  # panels
_TEXELS_PER_METRE = 64
_STEP, _FPS = 0.18, 10.0
_KEYFRAME_SPACING = 0.37
_OVERLAP = 2.0  # m that are walked twice


class LongRing:
    """Stands in for a `Scene` along the ring."""

    def __init__(self, length: float) -> None:
        self._radius, self._bends = length / (2 * np.pi), max(round(length / _WAVE), 1)
        self._panels = round(length / _PANEL)
        self._near, self._faces = lru_cache(1)(self._scene), lru_cache(256)(self._paint)
        self.poses = [self._pose(s / self._radius) for s in np.arange(0, length + _OVERLAP, _STEP)]

    def render(self, camera: Camera, world_from_camera: Sim3) -> tuple[Array, Array]:
        x, y, _ = world_from_camera.translation
        panel = np.arctan2(y, x) / (2 * np.pi) % 1 * self._panels
        return self._near(int(panel // _AT_ONCE)).render(camera, world_from_camera)

    def _point(self, angle: float, outwards: float = 0.0) -> Array:
        radius = self._radius + outwards + _SWING * np.sin(self._bends * angle)
        return radius * np.array([np.cos(angle), np.sin(angle)])

    def _pose(self, angle: float) -> Sim3:
        here, walked = self._point(angle), angle * self._radius
        dx, dy = self._point(angle + 1 / self._radius) - here
        yaw = np.degrees(np.arctan2(dy, dx)) + 5 * np.sin(0.9 * walked)
        return look([*here, _EYE + 0.05 * np.sin(1.7 * walked)], yaw, -5)

    def _scene(self, stretch: int) -> Scene:
        panels = range(stretch * _AT_ONCE - _BEHIND, (stretch + 1) * _AT_ONCE + _AHEAD)
        across = np.linspace(-_WIDTH, _WIDTH, 9) * 0.7
        spots = [
            self._point(2 * np.pi * k / self._panels, outwards)
            for k in np.arange(panels.start, panels.stop, 0.25)
            for outwards in across
        ]
        tiles = np.unique(np.floor(np.array(spots) / _TILE).astype(int), axis=0).tolist()
        places = [*((k % self._panels,) for k in panels), *map(tuple, tiles)]
        return Scene([face for place in places for face in self._faces(place)])

    def _paint(self, place: tuple[int, ...]) -> list[Face]:
        """Both walls of a panel, or the floor and ceiling of a tile."""
        rng = np.random.default_rng([part % 2**32 for part in (len(place), *place)])
        painter = Painter(rng, _TEXELS_PER_METRE, 1.0)

        def face(corner: list, right: list, down: list, paint: Callable | None = None) -> Face:
            paint = paint or partial(painter.terrain, base=rng.uniform(90, 200, 3), grain=0.07)
            size = np.linalg.norm(right), np.linalg.norm(down)
            return Face(*np.array([corner, right, down]), cv2.convertScaleAbs(paint(*size)))

        if len(place) == 2:
            x, y = _TILE * np.array(place)
            return [
                face([x, y + _TILE, 0], [_TILE, 0, 0], [0, -_TILE, 0]),
                face([x, y, _HEIGHT], [_TILE, 0, 0], [0, _TILE, 0], painter.ceiling),
            ]
        angles = 2 * np.pi * (place[0] + np.arange(2)) / self._panels
        outer = [self._point(angle, _WIDTH / 2) for angle in angles]
        inner = [self._point(angle, -_WIDTH / 2) for angle in angles[::-1]]
        return [
            face([*end, _HEIGHT], [*(start - end), 0], [0, 0, -_HEIGHT])
            for start, end in (outer, inner)
        ]


def ring_of(keyframes: int, work: Path) -> Path:
    """A lap that gives about so many keyframes, and a little more, as a TUM folder with depth."""
    if not ((folder := work / f"ring_{keyframes}") / "groundtruth.txt").exists():
        ring = LongRing(keyframes * _KEYFRAME_SPACING)
        Footage(ring, ring.poses, pinhole(320, 240, 75), _FPS, noise=1.0).write_tum(folder)
    return folder
