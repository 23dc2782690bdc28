"""The map as it grows: keyframes in, corrections and certified results out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.mapping import checkpoint
from simsync_ros.mapping.covisibility import in_view, spread, stand_in
from simsync_ros.mapping.dense import DenseMap
from simsync_ros.mapping.frames import FrameLog
from simsync_ros.mapping.graph import NO_LOOP, Graph
from simsync_ros.mapping.linking import Link, Linker
from simsync_ros.mapping.loops import Ballot, is_consistent, to_blame
from simsync_ros.mapping.node import Node, relative_pose
from simsync_ros.mapping.places import PlaceIndex
from simsync_ros.mapping.refinement import Refiner
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.synchronization import Synchronizer
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.records import Correction, DepthKind, Keyframe, TrackedFrame

_RECENT = 6  # keyframes that are too young to be culled or to be the far end of a loop
_NEARBY_HOPS = 3
_COVISIBLE_EDGES = 7
_LOOP_CANDIDATES = 2  # by appearance, and as many by pose
_CORRECTED_KEYFRAMES = 30
# The fewest matches, and the least share of the points in view, of an edge that is believed
_PARENT, _COVISIBLE, _LOOP, _SURE = (20, 0.25), (40, 0.25), (70, 0.35), (70, 0.5)


class Mapper:
    """Links, refines and solves keyframes. Drive it from one thread.

    With `localize_only`, restored keyframes never change and new ones are soon forgotten.
    """

    def __init__(self, config: Config, localize_only: bool = False) -> None:
        self._config = config
        self._localize_only = localize_only
        self._take_over(Graph(), FrameLog(), Ballot())
        self._linker = Linker(config)
        self._dense = DenseMap(config.cloud)
        self._stopwatch = Stopwatch()

    @classmethod
    def restore(
        cls,
        config: Config,
        keyframes: Iterable[Keyframe],
        state: Mapping[str, Array] | None,
        localize_only: bool = False,
    ) -> Mapper:
        """The mapper that `state` describes, after the keyframes that came later were added."""
        mapper, stored = cls(config), list(keyframes)
        if state is not None:
            mapper._take_over(*checkpoint.unpack(state, stored))
        for keyframe in stored:
            if keyframe.id not in mapper._graph.nodes:
                mapper.add_keyframe(keyframe)
        if localize_only:
            mapper._localize_only, mapper._refiner.frozen = True, mapper.keyframe_ids()
        return mapper

    @property
    def timings(self) -> dict[str, float]:
        """CPU seconds by stage."""
        return self._stopwatch.seconds

    def state(self) -> dict[str, Array]:
        """Everything that is known beyond the keyframes themselves."""
        return checkpoint.pack(self._graph, self._frames, self._ballot)

    def keyframe_ids(self) -> set[int]:
        """The keyframes that are in the map."""
        return set(self._graph.nodes)

    def add_frame(self, frame: TrackedFrame) -> None:
        """Record a tracked frame, whether or not its keyframe has come."""
        self._frames.add(frame, self._graph.nodes.get(frame.keyframe))

    def add_keyframe(self, keyframe: Keyframe) -> Correction:
        """Link a keyframe into the essential graph and refine the map around it."""
        if keyframe.id in self._frames.heirs:
            return Correction(keyframe.id, (), False)
        if keyframe.id not in self._graph.nodes:
            checkpoint.check_keyframe(keyframe, next(iter(self._graph.nodes.values()), None))
            node = Node.of(keyframe, self._arrivals)
            self._graph.add_node(node)
            self._arrivals += 1
            with self._stopwatch("linking"):
                self._link_to_parent(node)
                self._link_covisible(node)
            with self._stopwatch("refinement"):
                self._refiner.around(node)
            with self._stopwatch("loops"):
                self._close_loop(node)
                self._retire()
            self._ballot.confirm({edge.loop for edge in self._graph.adjacent[node.id].values()})
        return self._correction(self._graph.nodes[keyframe.id])

    def solve(self, final: bool = False) -> MapResult | None:
        """Solve and certify the main segment; None until it has two keyframes.

        With `final`, the whole segment is refined first.
        """
        if final:
            with self._stopwatch("refinement"):
                self._refiner.thoroughly(self._main(self._graph.segments()))
        with self._stopwatch("solving"):
            self._synchronizer.lift()
            segments = self._graph.segments()
            segment = self._main(segments)
            nodes = self._lasting(segment)
            on_trial = [edge.loop != NO_LOOP for edge in self._graph.edges(nodes)]
            if not on_trial:
                return None
            problem, result = self._synchronizer.solve(nodes)
        with self._stopwatch("placing frames"):
            self._frames.refit(segment)
            stamps_ns, rotations, positions = self._frames.place(segment)
        return MapResult(
            problem=problem,
            solution=result.solution,
            certificate=result.certificate,
            keyframe_stamps_ns=np.array([node.keyframe.stamp_ns for node in nodes], np.int64),
            loop_edges=np.array(on_trial) & (np.ptp(problem.edges, axis=1) > _RECENT),
            frame_stamps_ns=stamps_ns,
            frame_rotations=rotations,
            frame_positions=positions,
            camera=nodes[-1].camera,
            metric=nodes[0].keyframe.depth_kind is not DepthKind.RELATIVE,
            median_depth=float(np.median([node.median_depth for node in nodes])),
            segments=len(segments),
        )

    def cloud(self) -> Cloud:
        """The dense cloud of the main segment."""
        nodes = self._lasting(self._main(self._graph.segments()))
        if not nodes:
            return Cloud(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8))
        with self._stopwatch("dense map"):
            return self._dense.cloud(self._graph, nodes)

    def _take_over(self, graph: Graph, frames: FrameLog, ballot: Ballot) -> None:
        self._graph, self._frames, self._ballot = graph, frames, ballot
        self._refiner = Refiner(graph, frames, self._config.mapping)
        self._synchronizer = Synchronizer(graph, self._config.mapping)
        self._arrivals = max((node.order + 1 for node in graph.nodes.values()), default=0)
        self._places = PlaceIndex(self._config.seed)
        for node in graph.nodes.values():
            if node.order < self._arrivals - _RECENT:
                self._places.add(node.id, node.keyframe.features)

    def _link_to_parent(self, node: Node) -> None:
        """Grow the spanning tree by the best link to the parent or, failing that, a recent node."""
        keyframe, linker, links = node.keyframe, self._linker, []
        parent_id, pose = self._frames.resolve(keyframe.parent, keyframe.parent_from_camera)
        parent = self._graph.nodes.get(parent_id)
        if parent is not None:
            # The tracker's pose may rest on borrowed depths, so descriptors get their own say.
            pose = replace(pose, translation=parent.median_depth * pose.translation)
            links = [
                linker.from_guess(parent, node, pose.inverse()),
                linker.by_descriptors(parent, node),
            ]
        for other in reversed(self._recent()[:-1]):
            if other is not parent and not any(_believed(link, _SURE) for link in links):
                links.append(_believed(linker.by_descriptors(other, node), _COVISIBLE))
        believed = [link for link in links if link and _believed(link, _PARENT)]
        if believed:
            link = max(believed, key=lambda link: len(link.edge) * link.share)
            if not _believed(link, _SURE):
                link = _on_trial(link, node)
            self._attach([node], link)
            self._refiner.quickly([node])

    def _link_covisible(self, node: Node) -> None:
        """Add strong edges to nearby keyframes, guided by the map."""
        graph = self._graph
        nearby = graph.nearby(node.id, _NEARBY_HOPS)
        others = [
            graph.nodes[k] for k in nearby if k != node.id and k not in graph.adjacent[node.id]
        ]
        for other in spread(in_view(node, others), _COVISIBLE_EDGES):
            link = self._linker.from_guess(other, node, relative_pose(node, other))
            link = _believed(link, _COVISIBLE)
            if link is not None and is_consistent(graph, link):
                graph.add_edge(replace(link.edge, loop=nearby[other.id]))

    def _close_loop(self, node: Node) -> None:
        """Believe the first loop that the graph allows; let the others count against its loops."""
        doubted: set[int] = set()
        for link in self._loop_links(node):
            if not self._localize_only and not is_consistent(self._graph, link):
                blamed = to_blame(self._graph, link) - doubted
                doubted |= blamed
                lost = self._ballot.contradict(blamed)
                if not lost:
                    continue
                self._withdraw(lost)
            self._accept_loop(node, _on_trial(link, node))
            return

    def _loop_links(self, node: Node) -> Iterable[Link]:
        """Verified links to keyframes that the graph does not expect to share the view."""
        graph = self._graph
        if not (self._config.mapping.loops or self._localize_only):
            return
        nearby = graph.nearby(node.id, _NEARBY_HOPS)
        # A look-alike that is nearby but should be out of view speaks against some loop.
        expected = {other.id for other in in_view(node, [graph.nodes[k] for k in nearby])}
        expected |= graph.adjacent[node.id].keys()
        alike = [k for k in self._places.candidates(node.keyframe.features) if k not in expected]
        for other in alike[:_LOOP_CANDIDATES]:
            link = _believed(self._linker.by_descriptors(graph.nodes[other], node), _LOOP)
            if link is not None and not (other in nearby and is_consistent(graph, link)):
                yield link
        far = [other for other in graph.segment(node.id) if other.id not in nearby]
        for other in in_view(node, far)[:_LOOP_CANDIDATES]:
            link = _believed(
                self._linker.from_guess(other, node, relative_pose(node, other)), _LOOP
            )
            if link is not None:
                yield link

    def _accept_loop(self, node: Node, link: Link) -> None:
        graph = self._graph
        if self._localize_only:
            for edge in list(graph.adjacent[node.id].values()):
                graph.remove_edge(edge)
        ours, theirs = graph.segment(node.id), graph.segment(link.edge.old)
        if ours[0] is theirs[0]:
            graph.add_edge(link.edge)
            self._synchronizer.lift((link.edge, link.old_from_new))
            self._synchronizer.solve(graph.segment(node.id))
        else:
            self._attach(ours if ours[0].order > theirs[0].order else theirs, link)
        self._link_covisible(node)
        self._refiner.quickly(graph.segment(node.id))

    def _withdraw(self, loops: set[int]) -> None:
        """Take loops out again, and let the map relax."""
        for edge in list(self._graph.edges(self._graph.nodes.values())):
            if edge.loop in loops:
                self._graph.remove_edge(edge)
        for segment in self._graph.segments():
            self._refiner.thoroughly(segment)

    def _attach(self, segment: Sequence[Node], link: Link) -> None:
        """Move a segment that holds one end of a link into the frame of the other end."""
        old, new = self._graph.nodes[link.edge.old], self._graph.nodes[link.edge.new]
        change = old.map_from_camera @ link.old_from_new @ new.map_from_camera.inverse()
        change = change if new in segment else change.inverse()
        for node in segment:
            node.place(change @ node.map_from_camera)
        self._graph.add_edge(link.edge)

    def _retire(self) -> None:
        """Cull the keyframe that has just come of age, or else make it findable."""
        graph, order = self._graph, self._arrivals - 1 - _RECENT
        node = next((n for n in self._recent(_RECENT + 1) if n.order == order), None)
        if node is None:
            return
        heir = stand_in(graph, node, order - _RECENT, self._config.tracking)
        passing = self._localize_only and node.id not in self._refiner.frozen
        if passing:
            neighbours = graph.neighbours(node.id)
            heir = max(neighbours, key=lambda other: other.id in self._refiner.frozen, default=None)
        if heir is not None and node.id not in self._refiner.frozen:
            self._frames.hand_over(node, heir)
            graph.remove_node(node.id)
        elif passing:
            graph.remove_node(node.id)
        else:
            self._places.add(node.id, node.keyframe.features)

    def _recent(self, count: int = _RECENT + 1) -> list[Node]:
        return list(self._graph.nodes.values())[-count:]

    def _lasting(self, segment: list[Node]) -> list[Node]:
        return [
            node for node in segment if not self._localize_only or node.id in self._refiner.frozen
        ]

    def _main(self, segments: list[list[Node]]) -> list[Node]:
        """The segment with the most frames, among those that can be solved."""

        def size(segment: list[Node]) -> tuple[bool, int]:
            nodes = self._lasting(segment)
            return len(nodes) > 1, len(nodes) + self._frames.count(nodes)

        return max(segments, key=size, default=[])

    def _correction(self, node: Node) -> Correction:
        graph = self._graph
        others = [graph.nodes[k] for k in graph.nearby(node.id, 2) if k != node.id]
        nodes = [node, *in_view(node, others)[:_CORRECTED_KEYFRAMES]]
        main = node in self._main(graph.segments())
        return Correction(node.id, tuple(member.corrected() for member in nodes), main)


def _believed(link: Link | None, demand: tuple[int, float]) -> Link | None:
    return link if link and len(link.edge) >= demand[0] and link.share >= demand[1] else None


def _on_trial(link: Link, node: Node) -> Link:
    """The link as the first edge of a loop, which later evidence can withdraw."""
    return replace(link, edge=replace(link.edge, loop=node.order))
