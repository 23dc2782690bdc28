"""Cutting a segment into the pieces of time over which the sensors are compared with it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.fusion.alignment import Stretch
from simsync_ros.mapping.fusion.screening import screen
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.motion import Motion
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.preintegration import covered

STRETCH_NS = 20 * 10**9  # over which biases and the map's drift count as constant
_SPACING_NS = 190 * 10**6
_LONGEST_STEP_NS = 2 * 10**9
_FEWEST_FRAMES = 5


def runs(
    vertices: Sequence[Vertex], parted: Callable[[Vertex, Vertex], bool]
) -> list[list[Vertex]]:
    """The vertices session by session in the order of time, cut where two are `parted`."""
    pieces: list[list[Vertex]] = []
    for vertex in sorted(vertices, key=lambda member: member.id):
        last = pieces[-1][-1] if pieces else None
        if last is None or session_of(last.id) != session_of(vertex.id) or parted(last, vertex):
            pieces.append([])
        pieces[-1].append(vertex)
    return pieces


class Piece(NamedTuple):
    """Successive keyframes of a run. The last is also the first of the next piece."""

    vertices: Sequence[Vertex]
    hosts: list[Vertex]  # those, and others of the run on which frames of their time hang

    @property
    def span(self) -> tuple[int, int]:
        """The first stamp and the last."""
        return self.vertices[0].keyframe.stamp_ns, self.vertices[-1].keyframe.stamp_ns


def pieces(state: MapState, run: Sequence[Vertex]) -> list[Piece]:
    """A run in parts of about one stretch. All but the last stay the same as the run grows."""
    stamps, cuts = np.array([vertex.keyframe.stamp_ns for vertex in run]), [0]
    while stamps[-1] - stamps[cuts[-1]] > 1.5 * STRETCH_NS and cuts[-1] < len(run) - 2:
        within = int(np.searchsorted(stamps, stamps[cuts[-1]] + STRETCH_NS)) - 1
        cuts.append(min(max(within, cuts[-1] + 1), len(run) - 2))
    parts = [run[first : last + 1] for first, last in pairwise([*cuts, len(run) - 1])]
    hosts, starts = [{vertex.id: vertex for vertex in part} for part in parts], stamps[cuts[1:]]
    for vertex in run:
        for batch in state.frames.batches.get(vertex.id, ()):
            for row in set(starts.searchsorted(batch.stamps_ns).tolist()):
                hosts[row].setdefault(vertex.id, vertex)
    return [Piece(part, [*own.values()]) for part, own in zip(parts, hosts, strict=True)]


def stretches(state: MapState, piece: Piece) -> Iterator[Stretch]:
    """The frames from a piece's first keyframe to its last, fitted to the present depths."""
    (first_ns, last_ns), run = piece.span, piece.hosts
    readings = state.readings.around(session_of(run[0].id), first_ns, last_ns)
    imu, samples = readings.imu, readings.samples
    if imu is None or samples is None or len(samples.stamps_ns) < 2:
        return
    stamps = (trajectories := state.frames.trajectories(run))[run[0].session].stamps_ns
    chosen = spaced(stamps[(stamps >= first_ns) & (stamps <= last_ns)], _SPACING_NS)
    state.frames.refit_at(run, set(chosen.tolist()), Motion(trajectories))
    placed = state.frames.trajectories(run)[run[0].session]
    depth = float(np.median([vertex.median_depth for vertex in piece.vertices]))
    screened = screen(samples)
    whole = covered(samples, chosen) & (np.diff(chosen) < _LONGEST_STEP_NS)
    for unbroken in np.split(chosen, np.flatnonzero(~whole) + 1):
        for part in np.array_split(unbroken, 1 + (unbroken[-1] - unbroken[0]) // STRETCH_NS):
            if len(part) >= _FEWEST_FRAMES:
                rows = np.searchsorted(stamps, part)
                own = screened.between(part[0] - _LONGEST_STEP_NS, part[-1] + _LONGEST_STEP_NS)
                yield Stretch(part, placed.rotations[rows], placed.positions[rows], depth, imu, own)


def spaced(stamps_ns: Array, spacing_ns: int) -> Array:
    """The first stamp, and each that is so much later than the last one taken."""
    rows = [0]
    while (row := np.searchsorted(stamps_ns, stamps_ns[rows[-1]] + spacing_ns)) < len(stamps_ns):
        rows.append(int(row))
    return stamps_ns[rows]
