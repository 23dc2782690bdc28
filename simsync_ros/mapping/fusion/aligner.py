"""Aligning the IMU with a map piece by piece, and again only where the map has changed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.alignment import Alignment, align
from simsync_ros.mapping.fusion.stretches import Piece, pieces, stretches
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.sensors import ImuSamples

_UNMOVED = 1e-3  # in radians, and as a share of a piece's size
_SAME_UNIT = 0.01
_NO_SAMPLES = ImuSamples(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))


@dataclass(frozen=True, eq=False)
class _Kept:
    facts: tuple[object, ...]  # which must be equal
    map_from_piece: Sim3
    layout: Array
    alignments: list[Alignment]


class Aligner:
    """A solve that only carries a piece along as a whole is no change."""

    def __init__(self, state: MapState) -> None:
        self._state = state
        self._kept: dict[int, _Kept] = {}  # by the piece's first keyframe

    def of(self, run: Sequence[Vertex], metric: bool) -> Iterator[tuple[Piece, list[Alignment]]]:
        """Each piece of a run with its alignments, whose stretches lack their readings."""
        earlier = {vertex.id: self._kept.pop(vertex.id, None) for vertex in run}
        for piece in pieces(self._state, run):
            give_way()
            first, frames = piece.vertices[0], self._state.frames
            facts = (
                *(metric, piece.span, frames.count(host.id for host in piece.hosts)),
                [(host.id, host.revision) for host in piece.hosts],
            )
            pose = replace(first.map_from_camera, scale=first.median_depth)
            layout, kept = _layout(pose.inverse(), piece.hosts), earlier[first.id]
            if (
                kept is None
                or kept.facts != facts
                or np.abs(kept.layout - layout).max() > _UNMOVED * np.abs(layout).max()
                or (metric and abs(pose.scale / kept.map_from_piece.scale - 1) > _SAME_UNIT)
            ):
                found = [align(stretch, metric) for stretch in stretches(self._state, piece)]
                kept = _Kept(facts, pose, layout, [*map(_slim, found)])
            self._kept[first.id] = kept
            change = pose @ kept.map_from_piece.inverse()
            yield piece, [_moved(change, found) for found in kept.alignments]


def _layout(piece_from_map: Sim3, hosts: Sequence[Vertex]) -> Array:
    rotations = piece_from_map.rotation @ np.array([v.map_from_camera.rotation for v in hosts])
    positions = piece_from_map.apply(np.array([v.map_from_camera.translation for v in hosts]))
    return np.dstack([rotations, positions])


def _slim(found: Alignment) -> Alignment:
    return replace(found, stretch=replace(found.stretch, samples=_NO_SAMPLES))


def _moved(change: Sim3, found: Alignment) -> Alignment:
    stretch = replace(
        found.stretch,
        rotations=change.rotation @ found.stretch.rotations,
        positions=change.apply(found.stretch.positions),
        depth=change.scale * found.stretch.depth,
    )
    return replace(
        found,
        stretch=stretch,
        scale=found.scale / change.scale,
        step_errors=change.scale * found.step_errors @ change.rotation.T,
        up=change.rotation @ found.up,
    )
