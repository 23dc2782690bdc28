"""Whether two segments show one place, and by which of their bridges.

Bridges count only as a set in which every two agree, as in pairwise consistency maximisation
(Mangelson et al., ICRA 2018). A poster that hangs in two rooms gives such a set too. So the set
must also predict the rest: keyframes that it brings together have to see the same things.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.consistency import is_consistent
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import attach
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.offline.merging.bridges import Bridge, bridge_between
from simsync_ros.robust import maximum_clique
from simsync_ros.vision.tracking.views import overlaps

_FEWEST_KEYFRAMES = 3  # on each side of a set, unless that is more than the segment has
_MOST_BRIDGES = 48  # every two are compared, so an even sample stands for more
_RIVAL = 0.5  # share of the best set's size from which another set makes the match ambiguous
_SAME_VIEW, _SAME_SPOT = 0.5, 0.3  # least overlap, and greatest distance in median depths
_PARTNERS = 2  # tried for each keyframe
_CONFIRMATION = 40, 0.25  # the fewest matches, and the least share of the points in view
_LEAST_CONFIRMED = 0.85  # share of the keyframes that should see the same


@dataclass(frozen=True, eq=False)
class Agreement:
    """The bridges that join two segments, or why there are none."""

    bridges: Sequence[Bridge] = ()
    obstacle: str = ""


def agree(
    graph: Graph, linker: Linker, older: list[Vertex], newer: list[Vertex], found: Sequence[Bridge]
) -> Agreement:
    """Judge the bridges from one segment to a later one. The graph is left as it was."""
    found = sorted(found, key=lambda bridge: bridge.new.order)
    rows = np.linspace(0, len(found) - 1, min(len(found), _MOST_BRIDGES)).astype(int)
    sets = _consistent_sets(graph, older, newer, [found[row] for row in rows])
    obstacle, standing = "too few keyframes look alike", list[tuple[int, list[Bridge]]]()
    for bridges in sets:
        if standing and len(bridges) < _RIVAL * standing[0][0]:
            break
        confirmed, expected = _confirmations(graph, linker, older, newer, bridges)
        if len(confirmed) >= _LEAST_CONFIRMED * expected:
            standing.append((len(bridges), [*bridges, *confirmed]))
        else:
            obstacle = (
                f"some views look alike, but {expected - len(confirmed)} of the {expected} that "
                "should then be the same are not"
            )
    if len(standing) > 1:
        return Agreement(obstacle="it fits in more than one place")
    if not standing:
        return Agreement(obstacle=obstacle)
    return Agreement(list({(b.old.id, b.new.id): b for b in standing[0][1]}.values()))


def lay_over(graph: Graph, newer: list[Vertex], bridge: Bridge) -> None:
    """Join a segment to an older one by a single bridge. Measured lengths keep their scale."""
    link = bridge.link
    if newer[0].noise.fixed_scale:
        link = replace(link, old_from_new=link.old_from_new.rigid())
    attach(graph, newer, link)


@contextmanager
def _supposing(graph: Graph, newer: list[Vertex], bridge: Bridge) -> Iterator[None]:
    first = newer[0]
    home = first.map_from_camera @ Sim3(first.median_depth)
    lay_over(graph, newer, bridge)
    yield
    graph.remove_edges([bridge.link.edge])
    back = home @ (first.map_from_camera @ Sim3(first.median_depth)).inverse()
    back = back.rigid() if first.noise.fixed_scale else back
    for vertex in newer:
        vertex.place(back @ vertex.map_from_camera)


def _consistent_sets(
    graph: Graph, older: list[Vertex], newer: list[Vertex], bridges: Sequence[Bridge]
) -> Iterator[list[Bridge]]:
    """The largest set whose cycles drift can explain, then the largest of the rest, and so on."""
    adjacency = np.zeros((len(bridges), len(bridges)), bool)
    for row, bridge in enumerate(bridges):
        with _supposing(graph, newer, bridge):
            adjacency[row, :row] = [is_consistent(graph, other.link) for other in bridges[:row]]
    adjacency |= adjacency.T
    left: Array = np.arange(len(bridges))
    while len(left) >= _FEWEST_KEYFRAMES:
        rows = left[maximum_clique(adjacency[np.ix_(left, left)]).vertices]
        chosen, left = [bridges[row] for row in rows], np.setdiff1d(left, rows)
        sides = ({b.old for b in chosen}, older), ({b.new for b in chosen}, newer)
        if len(chosen) < _FEWEST_KEYFRAMES:
            return
        if all(len(ends) >= min(_FEWEST_KEYFRAMES, len(side)) for ends, side in sides):
            yield chosen


def _confirmations(
    graph: Graph, linker: Linker, older: list[Vertex], newer: list[Vertex], bridges: list[Bridge]
) -> tuple[list[Bridge], int]:
    """A bridge for each keyframe that sees what the set predicts, and how many should."""
    confirmed, expected = [], 0
    positions = np.array([bridge.new.map_from_camera.translation for bridge in bridges])
    # Each keyframe is placed by the nearest bridge, so that drift does not count against the set.
    nearest = [
        np.linalg.norm(positions - vertex.map_from_camera.translation, axis=1).argmin()
        for vertex in newer
    ]
    for row in np.unique(nearest):
        with _supposing(graph, newer, bridges[row]):
            for vertex in (v for v, own in zip(newer, nearest, strict=True) if own == row):
                partners = _partners(vertex, older)
                expected += bool(partners)
                if bridge := next(_agreeing(graph, linker, partners, vertex), None):
                    confirmed.append(bridge)
    return confirmed, expected


def _partners(vertex: Vertex, others: list[Vertex]) -> list[Vertex]:
    """The keyframes from nearly the same spot with nearly the same view, the best first."""
    pose, depth = vertex.map_from_camera, vertex.median_depth
    offsets = np.array([other.map_from_camera.translation for other in others]) - pose.translation
    close = [
        others[k] for k in np.flatnonzero(np.hypot.reduce(offsets, axis=1) < _SAME_SPOT * depth)
    ]
    if not close:
        return []
    shares = overlaps(vertex.camera, pose, [other.map_from_camera for other in close], depth)
    return [close[k] for k in np.argsort(-shares)[:_PARTNERS] if shares[k] >= _SAME_VIEW]


def _agreeing(
    graph: Graph, linker: Linker, partners: Sequence[Vertex], vertex: Vertex
) -> Iterator[Bridge]:
    for partner in partners:
        guess: Sim3 | None
        for guess in (partner.map_from_camera.inverse() @ vertex.map_from_camera, None):
            bridge = bridge_between(linker, partner, vertex, guess, _CONFIRMATION)
            if bridge and is_consistent(graph, bridge.link):
                yield bridge
