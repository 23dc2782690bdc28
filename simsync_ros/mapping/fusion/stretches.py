"""Cutting a segment into the pieces of time over which the sensors are compared with it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.fusion.alignment import Stretch
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.motion import Motion
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.preintegration import covered
from simsync_ros.vision.sensors import ImuSamples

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


def stretches(state: MapState, run: Sequence[Vertex]) -> Iterator[Stretch]:
    """The frames from a run's first keyframe to its last, fitted to the present depths."""
    first_ns, last_ns = run[0].keyframe.stamp_ns, run[-1].keyframe.stamp_ns
    readings = state.readings.around(session_of(run[0].id), first_ns, last_ns)
    imu, samples = readings.imu, readings.samples
    if imu is None or samples is None or len(samples.stamps_ns) < 2:
        return
    stamps = (trajectories := state.frames.trajectories(run))[run[0].session].stamps_ns
    chosen = _spaced(stamps[(stamps >= first_ns) & (stamps <= last_ns)])
    state.frames.refit_at(run, set(chosen.tolist()), Motion(trajectories))
    placed = state.frames.trajectories(run)[run[0].session]
    depth = float(np.median([vertex.median_depth for vertex in run]))
    whole = covered(samples, chosen) & (np.diff(chosen) < _LONGEST_STEP_NS)
    for piece in np.split(chosen, np.flatnonzero(~whole) + 1):
        for part in np.array_split(piece, 1 + (piece[-1] - piece[0]) // STRETCH_NS):
            if len(part) >= _FEWEST_FRAMES:
                rows = np.searchsorted(stamps, part)
                own = _within(samples, part[0] - _LONGEST_STEP_NS, part[-1] + _LONGEST_STEP_NS)
                yield Stretch(part, placed.rotations[rows], placed.positions[rows], depth, imu, own)


def _within(samples: ImuSamples, first_ns: int, last_ns: int) -> ImuSamples:
    rows = slice(*np.searchsorted(samples.stamps_ns, [first_ns, last_ns]))
    return ImuSamples(samples.stamps_ns[rows], samples.rates[rows], samples.accelerations[rows])


def _spaced(stamps_ns: Array) -> Array:
    rows = [0]
    while (row := np.searchsorted(stamps_ns, stamps_ns[rows[-1]] + _SPACING_NS)) < len(stamps_ns):
        rows.append(int(row))
    return stamps_ns[rows]
