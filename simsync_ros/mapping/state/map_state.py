"""Everything that the mapper knows. Its stages keep only caches beside this."""

from dataclasses import dataclass, field

from simsync_ros.mapping.state.ballot import Ballot
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.readings import ReadingLog
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.records import Keyframe

RECENT = 6  # keyframes that are too young to be culled or to be the far end of a loop


@dataclass(eq=False)
class MapState:
    """The graph, the frames between its keyframes, and the votes on its loops."""

    graph: Graph = field(default_factory=Graph)
    frames: FrameLog = field(default_factory=FrameLog)
    ballot: Ballot = field(default_factory=Ballot)
    readings: ReadingLog = field(default_factory=ReadingLog)
    localize_only: bool = field(default=False, init=False)
    frozen: set[int] = field(default_factory=set, init=False)  # keyframes that must not change
    arrivals: int = field(init=False)

    def __post_init__(self) -> None:
        self.arrivals = max((v.order + 1 for v in self.graph.vertices.values()), default=0)

    def insert(self, keyframe: Keyframe) -> Vertex:
        """Add a keyframe as a segment of its own."""
        vertex = Vertex.of(keyframe, self.arrivals)
        alike = (v for v in reversed(self.graph.vertices.values()) if v.camera == vertex.camera)
        vertex.calibration = next(alike, vertex).calibration
        self.graph.add_vertex(vertex)
        if not self.localize_only:
            self.readings.add(keyframe.id, keyframe.stamp_ns, keyframe.readings)
        self.arrivals += 1
        return vertex

    def freeze(self) -> None:
        """From now on the present keyframes never change, and new ones are soon forgotten."""
        self.localize_only, self.frozen = True, set(self.graph.vertices)

    def lasting(self, vertices: list[Vertex]) -> list[Vertex]:
        """The vertices without those that only serve to localise."""
        return [v for v in vertices if not self.localize_only or v.id in self.frozen]

    def latest(self, count: int) -> list[Vertex]:
        """The keyframes that came last, oldest first."""
        return list(self.graph.vertices.values())[-count:]

    def main_segment(self, segments: list[list[Vertex]] | None = None) -> list[Vertex]:
        """The segment with the most frames, among those that can be solved."""

        def size(segment: list[Vertex]) -> tuple[bool, int]:
            vertices = self.lasting(segment)
            return len(vertices) > 1, len(vertices) + self.frames.count(vertices)

        return max(segments or self.graph.segments(), key=size, default=[])
