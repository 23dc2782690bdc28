"""Printed markers in the keyframes' images: the metre by their size, the site by their poses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np
from scipy.optimize import least_squares

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.alignment import align
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.markers import Marker, dictionary
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.state.world import World

_CORNERS = np.array([[-1, 1, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0]]) / 2  # in OpenCV's order
_SHORTEST_SIDE_PX = 14
_NOISE_PX, _OUTLIER_PX = 0.3, 3.0
_MOST_VIEWS, _AGREEING = 16, 0.6
_KNOWN_TURN = np.radians(2)
_MISPLACED = 0.05, 0.03  # metres, plus a share of the distance between the markers


@dataclass(frozen=True, eq=False)
class Located:
    """A marker in the map."""

    marker: Marker
    id: int
    solver_from_marker: Sim3  # its scale is the map's units in a metre
    scale_deviation: float  # as a share
    turn_deviation: float  # radians
    stamps_ns: tuple[int, int]  # of its first and last view

    @property
    def corners(self) -> Array:
        """(4, 3) in the solver's frame."""
        return self.solver_from_marker.apply(self.marker.size * _CORNERS)


def locate_markers(world: World, segment: Sequence[Vertex]) -> list[Located]:
    """Those that several keyframes agree on. One that was moved, or hangs twice, is left out."""
    listed, views = {(one.family, one.id): one for one in world.markers}, defaultdict(list)
    for vertex in segment if listed else ():
        give_way()
        if vertex.id not in world.sightings:
            world.sightings[vertex.id] = list(_detect(vertex, {name[0] for name in listed}))
        for family, number, pixels in world.sightings[vertex.id]:
            if marker := listed.get((family, number)) or listed.get((family, None)):
                views[marker, number].append((vertex, pixels))
    found = (_locate(*name, own) for name, own in views.items() if len(own) > 1)
    return [one for one in found if one]


def site_from_solver(located: Sequence[Located]) -> tuple[Sim3 | None, Located | None]:
    """By the markers with known poses, for a map in metres; and one that is elsewhere, if any."""
    known = [one for one in located if one.marker.pose]
    if not known or (len(known) < 3 and min(one.turn_deviation for one in known) > _KNOWN_TURN):
        return None, None
    poses = [np.array(one.marker.pose) for one in known]
    stated = np.vstack(
        [
            Sim3.from_quaternion(pose[3:], pose[:3]).apply(one.marker.size * _CORNERS)
            for one, pose in zip(known, poses, strict=True)
        ]
    )
    seen = np.vstack([one.corners for one in known])
    fit = align(seen, stated, fixed_scale=True)
    gaps = np.linalg.norm(fit.apply(seen) - stated, axis=1)
    allowed = _MISPLACED[0] + _MISPLACED[1] * np.linalg.norm(np.ptp(stated, axis=0))
    return fit, known[int(gaps.argmax()) // 4] if len(known) > 1 and gaps.max() > allowed else None


def _detect(vertex: Vertex, families: set[str]) -> Iterator[tuple[str, int, Array]]:
    if not (jpeg := vertex.keyframe.jpeg):
        return
    if (image := cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE)) is None:
        return
    for family in sorted(families):
        corners, ids, _ = _detector(family)(image)
        for quad, number in zip(corners, [] if ids is None else ids.ravel().tolist(), strict=True):
            pixels = quad.reshape(4, 2).astype(float)
            if (
                np.linalg.norm(pixels - np.roll(pixels, 1, axis=0), axis=1).min()
                > _SHORTEST_SIDE_PX
            ):
                yield family, number, _on_edges(image, pixels)


@cache
def _detector(family: str) -> Any:
    aruco: Any = cv2.aruco
    if hasattr(aruco, "ArucoDetector"):
        return aruco.ArucoDetector(dictionary(family), aruco.DetectorParameters()).detectMarkers
    return lambda image: aruco.detectMarkers(image, dictionary(family))  # before OpenCV 4.7


def _on_edges(image: Array, corners: Array) -> Array:
    """The corners (4, 2) where lines through the square's edges meet.

    Blur rounds a corner and draws a corner detector inwards, which would enlarge the whole map.
    """
    along, across = np.linspace(0.15, 0.85, 16)[:, None], np.linspace(-2, 2, 17)
    for _ in range(2):
        lines = []
        for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            outwards = np.array([1, -1]) * (end - start)[::-1] / np.linalg.norm(end - start)
            points = start + along * (end - start)
            grid = (points[:, None] + across[:, None] * outwards).astype(np.float32)
            levels = cv2.remap(image, grid[..., 0], grid[..., 1], cv2.INTER_LINEAR).astype(float)
            rises = np.diff(levels, axis=1).clip(0) + 1e-3
            offsets = rises @ (across[1:] + across[:-1]) / 2 / rises.sum(axis=1)
            ends = np.polyval(np.polyfit(along[:, 0], offsets, 1), [0, 1])
            lines.append(np.cross(*np.c_[[start, end] + ends[:, None] * outwards, [1, 1]]))
        meetings = np.cross(np.roll(lines, 1, axis=0), lines)
        corners = meetings[:, :2] / meetings[:, 2:]
    return corners


def _locate(marker: Marker, number: int, views: list[tuple[Vertex, Array]]) -> Located | None:
    """Fit its pose and size to the rays of its corners, with the keyframes held."""
    stamps_ns = [vertex.keyframe.stamp_ns for vertex, _ in views]
    views = views[:: 1 + (len(views) - 1) // _MOST_VIEWS]
    model = marker.size * _CORNERS
    rays = np.array([v.camera.rays(v.straight(p, v.inverse_depths_at(p)))[:, :2] for v, p in views])
    focals = np.array([vertex.camera.fx for vertex, _ in views])[:, None, None]
    rotations = np.array([vertex.map_from_camera.rotation for vertex, _ in views])
    centres = np.array([vertex.map_from_camera.translation for vertex, _ in views])[:, None]
    nearest = int(np.ptp(rays, axis=1).prod(axis=1).argmax())
    host, pixels = views[nearest]

    def pose(x: Array, turn: Array, shift: Array) -> Sim3:
        """Its size changes along the host's rays, which only the other views can tell."""
        in_camera = Sim3(1.0, exp_rotation(x[:3]) @ turn, shift + x[3:6])
        return host.map_from_camera @ Sim3(float(np.exp(np.clip(x[6], -30, 30)))) @ in_camera

    def errors(x: Array, turn: Array, shift: Array) -> Array:
        seen = (pose(x, turn, shift).apply(model) - centres) @ rotations
        return (focals * (seen[..., :2] / seen[..., 2:].clip(1e-9) - rays)).ravel()

    # One view of a square fits two poses.
    _, turns, shifts, _ = cv2.solvePnPGeneric(
        model, rays[nearest].copy(), np.eye(3), np.zeros(4), flags=cv2.SOLVEPNP_IPPE_SQUARE
    )
    near = np.nan_to_num(np.median(host.inverse_depths_at(pixels)))
    depth, fits = 1 / near if near > 0 else host.median_depth, []
    for turn, shift in zip(turns, shifts, strict=True):
        if np.isfinite([turn, shift]).all() and shift[2, 0] > 0:
            start = exp_rotation(turn.ravel()), shift.ravel()
            x = np.r_[np.zeros(6), np.log(depth / shift[2, 0])]
            x = least_squares(errors, x, loss="soft_l1", args=start, max_nfev=30).x
            fits.append((least_squares(errors, x, loss="cauchy", args=start, max_nfev=30), start))
    if not fits:
        return None
    fit, start = min(fits, key=lambda pair: pair[0].cost)
    misses = np.sqrt((fit.fun.reshape(len(views), 8) ** 2).mean(axis=1))
    if (agreeing := misses < _OUTLIER_PX).sum() < max(2, _AGREEING * len(views)):
        return None
    noise = max(_NOISE_PX, float(np.sqrt((misses[agreeing] ** 2).mean())))
    variances = noise**2 * np.linalg.inv(fit.jac.T @ fit.jac + 1e-9 * np.eye(7)).diagonal()
    deviations = float(np.sqrt(abs(variances[6]))), float(np.sqrt(np.abs(variances[:3]).sum()))
    return Located(
        marker, number, pose(fit.x, *start), *deviations, (min(stamps_ns), max(stamps_ns))
    )
