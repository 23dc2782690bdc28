"""The rules by which the essential graph grows, closes loops and sheds keyframes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from simsync_ros.config import Config
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.linking.covisibility import in_view, spread, stand_in
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.loops.consistency import Ballot, is_consistent, to_blame
from simsync_ros.mapping.loops.places import PlaceIndex
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import NO_LOOP, Graph
from simsync_ros.mapping.state.keyframe_state import Node, relative_pose
from simsync_ros.vision.records import Keyframe

RECENT = 6  # keyframes that are too young to be culled or to be the far end of a loop
_ESTABLISHED = 8  # keyframes that must confirm a loop before any is culled on its word
_NEARBY_HOPS = 3
_COVISIBLE_EDGES = 7
_LOOP_CANDIDATES = 2  # by appearance, and as many by pose
# The fewest matches, and the least share of the points in view, of an edge that is believed
_PARENT, _COVISIBLE, _LOOP, _SURE = (20, 0.25), (40, 0.25), (70, 0.35), (70, 0.5)


class EssentialGraph:
    """The map's state, and the steps that work a new keyframe into it."""

    def __init__(self, config: Config, graph: Graph, frames: FrameLog, ballot: Ballot) -> None:
        self.graph, self.frames, self.ballot = graph, frames, ballot
        self.refiner = Refiner(graph, frames, config.mapping)
        self.synchronizer = Synchronizer(graph, config.mapping)
        self.localize_only = False
        self.arrivals = max((node.order + 1 for node in graph.nodes.values()), default=0)
        self._config, self._linker = config, Linker(config)
        self._places = PlaceIndex(config.seed)
        for node in graph.nodes.values():
            if node.order < self.arrivals - RECENT:
                self._places.add(node.id, node.keyframe.features)

    def freeze(self) -> None:
        """From now on the present keyframes never change, and new ones are soon forgotten."""
        self.localize_only, self.refiner.frozen = True, set(self.graph.nodes)

    def lasting(self, nodes: list[Node]) -> list[Node]:
        """The nodes without those that only serve to localise."""
        return [node for node in nodes if not self.localize_only or node.id in self.refiner.frozen]

    def insert(self, keyframe: Keyframe) -> Node:
        """Add a keyframe as a segment of its own."""
        node = Node.of(keyframe, self.arrivals)
        self.graph.add_node(node)
        self.arrivals += 1
        return node

    def link_to_parent(self, node: Node) -> None:
        """Grow the spanning tree by the best link to the parent or, failing that, a recent node."""
        keyframe, linker, links = node.keyframe, self._linker, []
        parent_id, pose = self.frames.resolve(keyframe.parent, keyframe.parent_from_camera)
        parent = self.graph.nodes.get(parent_id)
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
            self.refiner.quickly([node])

    def link_covisible(self, node: Node) -> None:
        """Add strong edges to nearby keyframes, guided by the map."""
        graph = self.graph
        nearby = graph.nearby(node.id, _NEARBY_HOPS)
        others = [
            graph.nodes[k] for k in nearby if k != node.id and k not in graph.adjacent[node.id]
        ]
        for other in spread(in_view(node, others), _COVISIBLE_EDGES):
            link = self._linker.from_guess(other, node, relative_pose(node, other))
            link = _believed(link, _COVISIBLE)
            if link is not None and is_consistent(graph, link):
                graph.add_edge(replace(link.edge, loop=nearby[other.id]))

    def close_loop(self, node: Node) -> None:
        """Believe the first loop that the graph allows; let the others count against its loops."""
        doubted: set[int] = set()
        for link in self._loop_links(node):
            if not self.localize_only and not is_consistent(self.graph, link):
                blamed = to_blame(self.graph, link) - doubted
                doubted |= blamed
                lost = self.ballot.contradict(blamed)
                if not lost:
                    continue
                self._withdraw(lost)
            self._accept_loop(node, _on_trial(link, node))
            break
        self.ballot.confirm({edge.loop for edge in self.graph.adjacent[node.id].values()})

    def _loop_links(self, node: Node) -> Iterable[Link]:
        """Verified links to keyframes that the graph does not expect to share the view."""
        graph = self.graph
        if not (self._config.mapping.loops or self.localize_only):
            return
        nearby = graph.nearby(node.id, _NEARBY_HOPS)
        # A look-alike that is nearby but should be out of view speaks against some loop.
        expected = {other.id for other in in_view(node, [graph.nodes[k] for k in nearby])}
        expected |= graph.adjacent[node.id].keys()
        alike = self._places.candidates(node.keyframe.features)
        alike = [key for key in alike if key in graph.nodes and key not in expected]
        for key in alike[:_LOOP_CANDIDATES]:
            link = _believed(self._linker.by_descriptors(graph.nodes[key], node), _LOOP)
            if link is not None and not (key in nearby and is_consistent(graph, link)):
                yield link
        far = [other for other in graph.segment(node.id) if other.id not in nearby]
        for other in in_view(node, far)[:_LOOP_CANDIDATES]:
            link = _believed(
                self._linker.from_guess(other, node, relative_pose(node, other)), _LOOP
            )
            if link is not None:
                yield link

    def _accept_loop(self, node: Node, link: Link) -> None:
        graph = self.graph
        if self.localize_only:
            for edge in list(graph.adjacent[node.id].values()):
                graph.remove_edge(edge)
        ours, theirs = graph.segment(node.id), graph.segment(link.edge.old)
        if ours[0] is theirs[0]:
            graph.add_edge(link.edge)
            self.synchronizer.lift((link.edge, link.old_from_new))
            self.synchronizer.solve(graph.segment(node.id))
        else:
            self._attach(ours if ours[0].order > theirs[0].order else theirs, link)
        self.link_covisible(node)
        self.refiner.quickly(graph.segment(node.id))

    def _withdraw(self, loops: set[int]) -> None:
        """Take loops out again, and let the map relax."""
        for edge in list(self.graph.edges(self.graph.nodes.values())):
            if edge.loop in loops:
                self.graph.remove_edge(edge)
        self.frames.withdraw(loops)
        for segment in self.graph.segments():
            self.refiner.thoroughly(segment)

    def _attach(self, segment: Sequence[Node], link: Link) -> None:
        """Move a segment that holds one end of a link into the frame of the other end."""
        old, new = self.graph.nodes[link.edge.old], self.graph.nodes[link.edge.new]
        change = old.map_from_camera @ link.old_from_new @ new.map_from_camera.inverse()
        change = change if new in segment else change.inverse()
        for node in segment:
            node.place(change @ node.map_from_camera)
        self.graph.add_edge(link.edge)

    def retire(self) -> None:
        """Cull what has come of age and is redundant, and make the rest findable."""
        newest = self.arrivals - 1 - RECENT
        # Keyframes that were spared while a loop was young get further chances.
        for node in list(self.graph.nodes.values())[-RECENT - _ESTABLISHED :]:
            if node.order <= newest and not self._cull(node) and node.order == newest:
                self._places.add(node.id, node.keyframe.features)

    def _cull(self, node: Node) -> bool:
        graph, frozen = self.graph, self.refiner.frozen
        if node.id in frozen:
            return False
        if self.localize_only:
            neighbours = graph.neighbours(node.id)
            heir = max(neighbours, key=lambda other: other.id in frozen, default=None)
        else:
            heir = stand_in(graph, node, node.order - RECENT, self._config.tracking)
            if heir is None:
                return False
        if heir is not None:
            loop = NO_LOOP if self.localize_only else graph.adjacent[node.id][heir.id].loop
            if loop != NO_LOOP and self.ballot.support.get(loop, 0) < _ESTABLISHED:
                return False
            self.frames.hand_over(node, heir, loop)
        graph.remove_node(node.id)
        return True

    def _recent(self) -> list[Node]:
        return list(self.graph.nodes.values())[-RECENT - 1 :]


def _believed(link: Link | None, demand: tuple[int, float]) -> Link | None:
    return link if link and len(link.edge) >= demand[0] and link.share >= demand[1] else None


def _on_trial(link: Link, node: Node) -> Link:
    """The link as the first edge of a loop, which later evidence can withdraw."""
    return replace(link, edge=replace(link.edge, loop=node.order))
