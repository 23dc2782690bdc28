"""Everything that the mapper knows. Its stages keep only caches beside this."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.loop_votes import LoopVotes
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.state.readings import ReadingLog, session_of
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.state.world import World
from simsync_ros.vision.records import Keyframe

RECENT = 6  # of a robot's keyframes, too young to be culled or to be the far end of its loop
TRAIL = 64  # the most that `latest` gives
_DWARFS = 5


@dataclass(eq=False)
class MapState:
    """The graph, the frames between its keyframes, and the votes on its loops."""

    cache: Cache = field(default_factory=Cache)
    graph: Graph = field(init=False)
    frames: FrameLog = field(init=False)
    loop_votes: LoopVotes = field(default_factory=LoopVotes)
    readings: ReadingLog = field(default_factory=ReadingLog)
    world: World = field(default_factory=World)
    robots: Mapping[int, str] = field(default_factory=dict)  # by session; "" if it is missing
    in_metres: set[int] = field(default_factory=set)  # by an IMU or odometry
    inertial: dict[int, Any] = field(default_factory=dict)  # what `fusion` last found at each
    frozen: set[int] = field(default_factory=set, init=False)  # keyframes that must not change
    doubted: set[int] = field(default_factory=set, init=False)  # by the last verdict
    arrivals: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self.graph, self.frames = Graph(self.cache), FrameLog(self.cache)
        self._trails: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=TRAIL))

    def vertex_for(self, keyframe: Keyframe) -> Vertex:
        """The next vertex, with what the map has found out about its camera."""
        vertex = Vertex.of(keyframe, self.arrivals)
        alike = (v for v in reversed(self.graph.vertices.values()) if v.camera == vertex.camera)
        vertex.calibration = next(alike, vertex).calibration
        return vertex

    def add(self, vertex: Vertex) -> None:
        """Add a vertex that is newer than all others, as a segment of its own."""
        self.graph.add_vertex(vertex)
        self._trail(vertex.session).append(vertex.id)
        self.readings.add(vertex.id, vertex.keyframe.stamp_ns, vertex.keyframe.readings)
        self.arrivals = max(self.arrivals, vertex.order + 1)

    def is_metric(self, vertex: Vertex) -> bool:
        """Whether its unit is the metre: by its own depths, an IMU or odometry."""
        return vertex.noise.metric or vertex.id in self.in_metres

    def latest(self, session: int, count: int) -> list[Vertex]:
        """The keyframes that came last from a session's robot, oldest first."""
        known = self.graph.vertices
        return [known[key] for key in self._trail(session) if key in known][-count:]

    def recent(self, session: int, count: int = RECENT) -> list[int]:
        """The ids of that robot's last keyframes, culled or not."""
        return list(self._trail(session))[-count:]

    def main_members(self) -> set[int]:
        """The ids in the segment with the most frames, among those that can be solved.

        Robots that have yet to meet would overtake each other again and again. So a younger
        segment takes over only if it has all the robots of the older, or dwarfs a mere start.
        """
        main: set[int] = set()
        for members in self.graph.members():
            if not main or (
                self._weight(members) > self._weight(main)
                and (
                    self._robots_in(members) >= self._robots_in(main)
                    or (len(main) <= RECENT and len(members) >= _DWARFS * len(main))
                )
            ):
                main = members
        return main

    def main_segment(self) -> list[Vertex]:
        """Its vertices."""
        members = self.main_members()
        return self.graph.segment(next(iter(members))) if members else []

    def _trail(self, session: int) -> deque[int]:
        return self._trails[self.robots.get(session, "")]

    def _weight(self, members: set[int]) -> tuple[bool, int]:
        return len(members) > 1, len(members) + self.frames.count(members)

    def _robots_in(self, members: set[int]) -> set[str]:
        return {self.robots.get(session, "") for session in set(map(session_of, members))}


def far_apart(old: Vertex, new: Vertex) -> bool:
    """Whether two arrived more than RECENT apart, by the map's count and by their session's."""
    return abs(new.order - old.order) > RECENT and abs(new.id - old.id) > RECENT
