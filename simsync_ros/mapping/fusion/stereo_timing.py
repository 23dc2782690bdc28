"""Whether the two cameras of a stereo pair take their images at the same moment.

A right image that is late by t adds t times the image's motion along its rows to every disparity.
The rows still line up. But one scene then has another size in each keyframe that moves at another
velocity, which shows between a keyframe and its parent even where no edge could join the two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.memo import NOTHING, remembered
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.matching import match_descriptors

_FEWEST_POINTS, _MOST_POINTS = 20, 120
_JUMP, _JUMP_LIMITS = 12.0, (0.04, 0.12)  # of the size: times its usual change, and as shares
_LEAST_NOISE, _UNSURE_PAIRS = 0.003, 6  # twice that noise is assumed for so few
_CERTAIN = 6.0  # standard deviations
_HARMFUL = 0.02, 0.05  # error of the map's size, or else of a keyframe's on average
_CURE = "trigger both cameras together, and check that each left image is paired with its own right"


class _Change(NamedTuple):
    parent: int
    growth: float  # logarithm of the scene's size in the keyframe over that in its parent
    flows: tuple[float, float]  # of both: motion along the rows over inverse depth, in m/s, or NaN


class StereoTiming:
    """Compares each keyframe with its parent once."""

    def __init__(self, state: MapState) -> None:
        self._state = state

    def doubts(self, segment: Sequence[Vertex]) -> list[Doubt]:
        """Those about the sessions of a segment. Their other segments are evidence too."""
        sessions: dict[int, dict[int, _Change]] = {
            vertex.session: {} for vertex in segment if vertex.keyframe.disparities
        }
        for vertex in list(self._state.graph.vertices.values()) if sessions else ():
            if vertex.session in sessions and (change := self._change(vertex)):
                sessions[vertex.session][vertex.id] = change
        doubts = []
        for session, changes in sessions.items():
            if cause := _lag(changes):
                stamps = [v.keyframe.stamp_ns for v in segment if v.session == session]
                doubts.append(Doubt(min(stamps), max(stamps), cause, _CURE))
        return doubts

    def _change(self, new: Vertex) -> _Change | None:
        graph = self._state.graph
        if (old := graph.vertices.get(new.keyframe.parent)) is None:
            return None

        def work() -> tuple[Array, Arrays]:
            growth = size_change(*self._points(old, new))
            flows = self._flow(old), self._flow(new)
            return NOTHING if growth is None else np.array([growth, *flows]), ()

        facts = old.keyframe.fingerprint, new.keyframe.fingerprint
        found = remembered(graph, new.id, "stereo", facts, work).summary.tolist()
        return _Change(old.id, found[0], (found[1], found[2])) if found else None

    def _points(self, old: Vertex, new: Vertex) -> tuple[Array, Array]:
        """The same points (n, 3) as each keyframe's own dense depth has them."""
        first, second = old.keyframe, new.keyframe
        if (edge := self._state.graph.adjacent[new.id].get(old.id)) and edge.old == old.id:
            forward, back = edge.old_in_new.sightings, edge.new_in_old.sightings
            here = np.vstack([first.points[forward.indices], back.pixels])
            there = np.vstack([forward.pixels, second.points[back.indices]])
        else:
            pairs = match_descriptors(first.features, second.features)
            here, there = first.features.pixels[pairs[:, 0]], second.features.pixels[pairs[:, 1]]
        return _lifted(first, here), _lifted(second, there)

    def _flow(self, vertex: Vertex) -> float:
        """By the frames that led up to a keyframe, or else by those that followed it."""
        keyframe, known = vertex.keyframe, self._state.graph.vertices
        for host in filter(None, (known.get(keyframe.parent), vertex)):
            motion = self._state.frames.motion([host])
            if motion.has(vertex.session, keyframe.stamp_ns):
                velocity = motion.velocities(vertex.session, np.array([keyframe.stamp_ns]))[0]
                points = _lifted(keyframe, keyframe.points)
                points = points[np.isfinite(points[:, 2])]
                if velocity.any() and len(points):
                    moving = -velocity[:3] - np.cross(velocity[3:], points)
                    return float(
                        np.median(moving[:, 0] - moving[:, 2] * points[:, 0] / points[:, 2])
                    )
        return np.nan


def size_change(before: Array, after: Array) -> float | None:
    """The logarithm of the factor by which distances among points (n, 3) grow, if most agree."""
    rows = np.flatnonzero(np.isfinite(before + after).all(axis=1))
    if len(rows) < _FEWEST_POINTS:
        return None
    rows = rows[:: 1 + len(rows) // _MOST_POINTS]
    i, j = rows[np.array(np.triu_indices(len(rows), 1))]
    old, new = (np.linalg.norm(points[i] - points[j], axis=1) for points in (before, after))
    apart = np.minimum(old, new) > np.median(np.minimum(old, new))
    if not apart.any():
        return None
    low, growth, high = np.quantile(np.log(new[apart] / old[apart]), [0.25, 0.5, 0.75])
    return float(growth) if high - low < max(_JUMP_LIMITS[1], abs(growth)) else None


def _lifted(keyframe: PagedKeyframe, pixels: Array) -> Array:
    smooth = depth_maps.without_jumps(keyframe.inverse_depth_map)
    values = depth_maps.sample(smooth, keyframe.camera, pixels)
    return keyframe.camera.rays(pixels) / np.where(values > 0, values, np.nan)[:, None]


def _lag(changes: dict[int, _Change]) -> str:
    """What shows that one image is late, if anything does."""
    usual = np.median([abs(change.growth) for change in changes.values()] or [0.0])
    most = np.clip(_JUMP * usual, *_JUMP_LIMITS)
    passing = set()  # one bad pair of images, after which the size is as it was
    for key, change in changes.items():
        before = changes.get(change.parent)
        if before and abs(before.growth) > most > 2 * abs(before.growth + change.growth):
            passing |= {key, change.parent}
    lasting = [change for key, change in changes.items() if key not in passing]
    if (jump := max((abs(change.growth) for change in lasting), default=0.0)) > most:
        return (
            f"stereo gives one scene sizes that differ by {np.expm1(jump):.0%} between keyframes, "
            "as when one camera's images are late"
        )
    rows = np.array([(change.growth, *change.flows) for change in lasting]).reshape(-1, 3)
    growths, before, after = rows[np.isfinite(rows).all(axis=1)].T
    if not (spread := float(np.linalg.norm(faster := after - before))):
        return ""
    slope = growths @ faster / spread**2
    noise = np.linalg.norm(growths - slope * faster) / max(len(faster) - 1, 1) ** 0.5
    noise = max(noise, _LEAST_NOISE * (1 + _UNSURE_PAIRS / len(faster)))
    overall, error = abs(slope * after.mean()), np.abs(slope * after).mean()
    harmless = overall < _HARMFUL[0] and error < _HARMFUL[1]
    if harmless or abs(slope) * spread < _CERTAIN * noise:
        return ""
    return (
        f"stereo depths err by {error:.0%} in step with the rig's sideways motion, so one camera's "
        "images are late"
    )
