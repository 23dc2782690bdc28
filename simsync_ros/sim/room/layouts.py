"""Seeded scenes. Above 1 m, everything within 1.6 m of the z axis is free for the camera."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.sim.room.scene import Face, Scene
from simsync_ros.sim.room.textures import Painter

_Paint = Callable[[float, float], Array]

_UP = np.array([0.0, 0.0, 1.0])
_TO_LIGHT = np.array([0.45, 0.25, 0.86])
_PROUD = 0.01  # How far pictures and rugs stand off their surface.
_TEXELS_PER_METRE = 160
_TWIN_SIZE = (4.0, 2.2)
_SECTION = 4.0  # Length of one piece of a road.
_BAY = 1.3  # Least length of wall for one piece of furniture.


def room(seed: int = 0, *, contrast: float = 1.0, twin_pictures: bool = False) -> Scene:
    """A furnished room of about 6 by 6 metres.

    A `contrast` of 0.1 makes a scene of low texture. `twin_pictures` clears the walls at +x and -x
    and hangs the same large picture in the middle of both.
    """
    rng, paint_rng = np.random.default_rng(seed).spawn(2)
    painter = Painter(paint_rng, _TEXELS_PER_METRE, contrast)
    half_x, half_y, height = rng.uniform((2.7, 2.5, 2.6), (3.5, 3.2, 3.0))
    rug_length, rug_width = rng.uniform(1.4, 2.2, 2)
    faces = [
        _level(np.zeros(3), 2 * half_x, 2 * half_y, painter.floor),
        _face(height * _UP, [2 * half_x, 0, 0], [0, 2 * half_y, 0], painter.ceiling),
        _level(_PROUD * _UP, rug_length, rug_width, partial(painter.panel, base=_color(rng))),
        *_table(rng, painter, rng.uniform(-0.2, 0.2, 3) * (1, 1, 0), rng.uniform(0, np.pi)),
    ]
    twin = painter.picture(*_TWIN_SIZE) if twin_pictures else None
    for side in range(4):
        yaw = side * np.pi / 2
        distance, half_width = (half_y, half_x) if side % 2 else (half_x, half_y)
        away, right = _directions(yaw)
        foot = distance * away
        faces.append(_upright(foot + height / 2 * _UP, yaw, 2 * half_width, height, painter.wall))
        if twin is not None and side % 2 == 0:
            middle = foot - _PROUD * away + 1.3 * _UP
            faces.append(replace(_upright(middle, yaw, *_TWIN_SIZE, painter.wall), texture=twin))
            continue
        # The corners stay empty, so that the furniture of two walls cannot meet.
        length = 2 * half_width - 1.2
        bays = int(length / _BAY)
        for offset in ((np.arange(bays) + 0.5) / bays - 0.5) * length:
            faces += _furnish(rng, painter, foot + offset * right, yaw)
    return Scene(faces)


def outdoors(seed: int = 0, *, contrast: float = 1.0) -> Scene:
    """A yard with crates, houses from 12 m, a skyline from 80 m, ground to 400 m, and sky."""
    rng, paint_rng = np.random.default_rng(seed).spawn(2)
    near, middle, far = (Painter(paint_rng, density, contrast) for density in (100, 40, 2))
    earth = np.array([112.0, 122.0, 84.0])
    faces = [
        _level(np.zeros(3), 14, 14, partial(near.terrain, base=earth, grain=0.03)),
        _level(-_PROUD * _UP, 44, 44, partial(middle.terrain, base=earth, grain=0.08)),
        _level(-2 * _PROUD * _UP, 800, 800, partial(far.terrain, base=earth, grain=2.0)),
    ]
    for painter, count, distances, (smallest, largest), grain in (
        (near, 9, (4, 8), (0.5, 1.5), 0.025),
        (middle, 7, (15, 21), (3, 6), 0.08),
        (far, 12, (100, 200), (12, 35), 1.0),
    ):
        for bearing in 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.6, count)) / count:
            foot = rng.uniform(*distances) * _directions(bearing)[0] - 2 * _PROUD * _UP
            paint = partial(painter.terrain, base=_color(rng), grain=grain)
            faces += box(foot, rng.uniform(0, np.pi), rng.uniform(smallest, largest, 3), paint)
    return Scene(faces)


def ramp(seed: int = 0, *, radius: float = 40.0, contrast: float = 0.3, bushes: int = 0) -> Scene:
    """Half a ring of road about the z axis, in open country with a skyline from 100 m.

    `contrast` is the ground's. The guard rail's sections are all alike, as are the dashes.
    """
    rng, paint_rng = np.random.default_rng(seed).spawn(2)
    near, land, far = (
        Painter(paint_rng, *look) for look in ((30, contrast), (2, contrast), (4, 1))
    )
    earth, asphalt = np.array([112.0, 122.0, 84.0]), np.full(3, 105.0)
    faces = [_level(-3 * _PROUD * _UP, 700, 700, partial(land.terrain, base=earth, grain=1.0))]
    rail = np.full((24, 128, 3), 190, np.uint8)
    rail[9:15], rail[6:18, 60:68] = 120, 60
    post, dash = np.full((8, 8, 3), 50, np.uint8), np.full((8, 8, 3), 235, np.uint8)
    for k, angle in enumerate(np.arange(0, np.pi, _SECTION / radius)):
        out, lift = _directions(angle)[0], _PROUD * (k % 2) * _UP
        paint = partial(near.terrain, base=asphalt, grain=0.05)
        faces.append(_level(radius * out - 2 * lift, 8, 1.15 * _SECTION, paint, angle))
        if k % 2:
            middle = (radius + 2) * out + _PROUD * _UP
            faces.append(_level(middle, 0.15, _SECTION, lambda *_: dash, angle))
        foot, length = (radius + 4.5) * out, _SECTION * (1 + 4.5 / radius)
        faces.append(_upright(foot + 0.6 * _UP, angle, length, 0.3, lambda *_: rail))
        faces += box(foot + 0.1 * out, angle, np.array([0.12, 0.1, 0.6]), lambda *_: post)
    for bearing in 2 * np.pi * (np.arange(50) + rng.random(50)) / 50:
        foot = (radius + rng.uniform(100, 250)) * _directions(bearing)[0] - 3 * _PROUD * _UP
        paint = partial(far.terrain, base=0.6 * _color(rng), grain=0.5)
        faces += box(foot, rng.uniform(0, np.pi), rng.uniform((15, 15, 6), (40, 40, 22)), paint)
    for bearing in np.pi * rng.random(bushes):
        foot = (radius + rng.uniform(15, 60)) * _directions(bearing)[0] - 3 * _PROUD * _UP
        paint = partial(replace(near, contrast=1).terrain, base=0.6 * earth, grain=0.08)
        faces += box(foot, rng.uniform(0, np.pi), rng.uniform(1.5, 5, 3), paint)
    return Scene(faces)


def _furnish(rng: np.random.Generator, painter: Painter, foot: Array, yaw: float) -> list[Face]:
    """A bookcase, or a picture over something low, at a point on the foot of a wall."""
    away = _directions(yaw)[0]
    paint = partial(painter.panel, base=_color(rng))
    kind = rng.choice(["bookcase", "cabinet", "crate"], p=(0.3, 0.4, 0.3))
    if kind == "bookcase":
        size = rng.uniform((0.8, 0.3, 1.6), (1.2, 0.5, 2.1))
        return box(foot - size[1] / 2 * away, yaw, size, paint, front=painter.books)
    middle = foot - _PROUD * away + rng.uniform(1.55, 1.8) * _UP
    width, height = rng.uniform((0.6, 0.5), (1.15, 0.9))
    picture = _upright(middle, yaw, width, height, painter.picture)
    if kind == "cabinet":
        size = rng.uniform((0.8, 0.4, 0.6), (1.2, 0.65, 1.0))
        return [picture, *box(foot - size[1] / 2 * away, yaw, size, paint)]
    place = foot - rng.uniform(0.5, 0.9) * away
    return [picture, *box(place, rng.uniform(0, np.pi), rng.uniform(0.35, 0.65, 3), paint)]


def _table(rng: np.random.Generator, painter: Painter, foot: Array, yaw: float) -> list[Face]:
    """A low table with a box on it."""
    width, depth, height = rng.uniform((0.8, 0.5, 0.4), (1.1, 0.7, 0.55))
    away, right = _directions(yaw)
    paint = partial(painter.panel, base=_color(rng))
    faces = box(foot + height * _UP, yaw, np.array([width, depth, 0.06]), paint)
    for x, y in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        leg = foot + x * (width / 2 - 0.06) * right + y * (depth / 2 - 0.06) * away
        faces += box(leg, yaw, np.array([0.07, 0.07, height]), paint)
    paint = partial(painter.panel, base=_color(rng))
    size = rng.uniform(0.2, 0.35, 3)
    return faces + box(foot + (height + 0.06) * _UP, rng.uniform(0, np.pi), size, paint)


def box(
    foot: Array, yaw: float, size: Array, paint: _Paint, front: _Paint | None = None
) -> list[Face]:
    """Four sides and a top. `size` is width, depth and height as seen looking along `yaw`."""
    width, depth, height = size
    faces = [_level(foot + height * _UP, depth, width, paint, yaw)]
    for side in range(4):
        turned = yaw + side * np.pi / 2
        across, deep = (depth, width) if side % 2 else (width, depth)
        middle = foot + height / 2 * _UP - deep / 2 * _directions(turned)[0]
        faces.append(_upright(middle, turned, across, height, (side == 0 and front) or paint))
    return faces


def _upright(middle: Array, yaw: float, width: float, height: float, paint: _Paint) -> Face:
    """A vertical face for a viewer who looks along `yaw`."""
    return _face(middle, width * _directions(yaw)[1], -height * _UP, paint)


def _level(middle: Array, length: float, width: float, paint: _Paint, yaw: float = 0) -> Face:
    """A horizontal face seen from above, with its length along `yaw`."""
    away, right = _directions(yaw)
    return _face(middle, length * away, width * right, paint)


def _face(middle: Array, right: Array | list, down: Array | list, paint: _Paint) -> Face:
    """A painted face under a fixed light, so that it looks the same from everywhere."""
    right, down = np.array(right), np.array(down)
    width, height = float(np.linalg.norm(right)), float(np.linalg.norm(down))
    light = 0.86 + 0.16 * np.cross(down, right) @ _TO_LIGHT / (width * height)
    texture = cv2.convertScaleAbs(paint(width, height), alpha=light)
    return Face(middle - (right + down) / 2, right, down, texture)


def _directions(yaw: float) -> tuple[Array, Array]:
    """Forward and right for a viewer who looks along `yaw`."""
    turn = exp_rotation(yaw * _UP)
    return turn[:, 0], -turn[:, 1]


def _color(rng: np.random.Generator) -> Array:
    return rng.uniform(70, 190, 3)
