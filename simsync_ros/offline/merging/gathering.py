"""Several maps as the segments of one, with ids and stamps that no two of them share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import count
from typing import Any

import cv2
import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.linking.edges import decode_image
from simsync_ros.mapping.state.graph import NO_LOOP, Graph
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import RADIAL, ZOOM
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.records import NO_KEYFRAME, SESSION_IDS

_PAUSE_NS = NANOSECONDS  # between two maps, so that no velocity is taken across them
_SAME_LENS = 0.02  # of a calibration's zoom and radial terms


@dataclass(frozen=True)
class Period:
    """The time that one input takes up in the joint map."""

    first_ns: int
    last_ns: int
    delay_ns: int  # what was added to its own stamps

    def holds(self, stamps_ns: Any) -> Any:
        """Whether stamps of the joint map are this input's."""
        return (self.first_ns <= stamps_ns) & (stamps_ns <= self.last_ns)

    def among(self, vertices: Iterable[Vertex]) -> list[Vertex]:
        """Those of the joint map's vertices that are this input's."""
        return [vertex for vertex in vertices if self.holds(vertex.keyframe.stamp_ns)]


def gather(states: Sequence[MapState], config: Config) -> tuple[MapState, list[Period]]:
    """The joint state, and the period of each input.

    Segments with a better known scale come first, because the first keyframe of a segment gives it
    its frame and its unit.
    """
    joint = MapState(Cache(config.mapping.cache_size))
    periods, sessions = _periods(states), set[int]()
    ranks: dict[int, tuple[bool, bool, float]] = {}
    for state, period in zip(states, periods, strict=True):
        scales = [(segment, _doubt_of_scale(state, segment)) for segment in state.graph.segments()]
        _separate_lenses(state, joint)
        renaming = _Renaming(sessions, joint.arrivals, period.delay_ns)
        _absorb(joint, state, renaming)
        ranks |= {renaming.id(vertex.id): rank for segment, rank in scales for vertex in segment}
    vertices = sorted(joint.graph.vertices.values(), key=lambda vertex: ranks[vertex.id])
    joint.graph.vertices = {vertex.id: vertex for vertex in vertices}
    # Orders name loops too, so they are exchanged among the vertices and none is made up.
    for vertex, order in zip(vertices, sorted(v.order for v in vertices), strict=True):
        vertex.order = order
    _describe_alike(joint.graph, config)
    return joint, periods


def _doubt_of_scale(state: MapState, segment: Sequence[Vertex]) -> tuple[bool, bool, float]:
    """Least for measured depth, then an IMU or odometry, then a metric network."""
    noise = segment[0].noise
    sensed = noise.fixed_scale or Fusion(state).settle(segment).observable
    return not noise.fixed_scale, not sensed, noise.log_scale


class _Renaming:
    """One input's names in the joint map. A session keeps its number unless that is taken."""

    def __init__(self, taken: set[int], first_order: int, delay_ns: int) -> None:
        self._taken, self._sessions = taken, dict[int, int]()
        self.first_order, self.delay_ns = first_order, delay_ns

    def id(self, keyframe: int) -> int:
        if keyframe == NO_KEYFRAME:
            return keyframe
        session, number = divmod(keyframe, SESSION_IDS)
        return self.session(session) * SESSION_IDS + number

    def session(self, session: int) -> int:
        if session not in self._sessions:
            free = (k for k in count() if k not in self._taken)
            self._sessions[session] = next(free) if session in self._taken else session
            self._taken.add(self._sessions[session])
        return self._sessions[session]

    def loop(self, loop: int) -> int:
        return loop if loop == NO_LOOP else loop + self.first_order

    def delayed(self, record: Any) -> Any:
        """A record with every stamp in it moved, those of its sensors included."""
        changes = {}
        for entry in fields(record):
            value = getattr(record, entry.name)
            if entry.name in ("stamp_ns", "stamps_ns"):
                changes[entry.name] = value + self.delay_ns
            elif is_dataclass(value):
                changes[entry.name] = self.delayed(value)
        return replace(record, **changes) if changes else record


def _absorb(joint: MapState, state: MapState, to: _Renaming) -> None:
    vertices = list(state.graph.vertices.values())
    for vertex in vertices:
        keyframe = to.delayed(vertex.keyframe)
        keyframe = replace(keyframe, id=to.id(keyframe.id), parent=to.id(keyframe.parent))
        order = vertex.order + to.first_order
        joint.graph.add_vertex(replace(vertex, keyframe=keyframe, order=order))
    for edge in state.graph.edges(vertices):
        ends = to.id(edge.old), to.id(edge.new)
        joint.graph.add_edge(replace(edge, old=ends[0], new=ends[1], loop=to.loop(edge.loop)))
    for key in filter(state.frames.batches.__contains__, state.graph.vertices):
        joint.frames.batches[to.id(key)] = tuple(
            replace(to.delayed(batch), session=to.session(batch.session), loop=to.loop(batch.loop))
            for batch in state.frames.batches[key]
        )
    for culled, (successor, pose) in state.frames.successors.items():
        joint.frames.successors[to.id(culled)] = to.id(successor), pose
    for key, (stamp_ns, readings) in state.readings.by_keyframe.items():
        joint.readings.add(to.id(key), stamp_ns + to.delay_ns, to.delayed(readings))
    joint.loop_votes.support |= {to.loop(k): votes for k, votes in state.loop_votes.support.items()}
    joint.loop_votes.dissent |= {to.loop(k): votes for k, votes in state.loop_votes.dissent.items()}
    joint.arrivals += state.arrivals


def _periods(states: Sequence[MapState]) -> list[Period]:
    """A map whose time is taken moves, by whole seconds, to after all the others."""
    stamps = [state.frames.place(list(state.graph.vertices.values()))[0] for state in states]
    end_ns, periods = max(int(own[-1]) for own in stamps), list[Period]()
    for first, last in ((int(own[0]), int(own[-1])) for own in stamps):
        delay_ns = 0
        if any(first < p.last_ns + _PAUSE_NS and p.first_ns < last + _PAUSE_NS for p in periods):
            delay_ns = ((end_ns + _PAUSE_NS - first) // NANOSECONDS + 1) * NANOSECONDS
            end_ns = last + delay_ns
        periods.append(Period(first + delay_ns, last + delay_ns, delay_ns))
    return periods


def _separate_lenses(state: MapState, joint: MapState) -> None:
    """Refinement gives equal cameras one calibration, which two different lenses must not share.

    Their cameras are made unequal by the last bit of a number.
    """
    known = {vertex.camera: vertex.calibration for vertex in joint.graph.vertices.values()}
    own = {vertex.camera: vertex.calibration for vertex in state.graph.vertices.values()}
    cameras: dict[Camera, Camera] = {}
    for given, calibration in own.items():
        camera = given
        while (
            np.abs(known.get(camera, calibration) - calibration)[[ZOOM, RADIAL]].max() > _SAME_LENS
        ):
            camera = replace(camera, cx=math.nextafter(camera.cx, math.inf))
        cameras[given] = camera
    for vertex in state.graph.vertices.values():
        vertex.keyframe = replace(vertex.keyframe, camera=cameras[vertex.camera])


def _describe_alike(graph: Graph, config: Config) -> None:
    """Descriptors of different kinds cannot be matched, so mixed maps get the configured kind."""
    vertices = graph.vertices.values()
    if len({vertex.keyframe.feature_kind for vertex in vertices}) < 2:
        return
    extract, kind = make_extractor(config), ""
    for vertex in vertices:
        if vertex.keyframe.feature_kind != kind:
            features = extract(decode_image(vertex.keyframe, cv2.IMREAD_GRAYSCALE))
            keyframe, kind = replace(vertex.keyframe.whole(), features=features), features.kind
            vertex.keyframe = PagedKeyframe.of(keyframe)
            graph.paged(vertex.keyframe.bulk)
