"""Whether two segments show one place, and by which of their crosslinks.

Crosslinks count only as a set in which every two agree, as in pairwise consistency maximisation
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
from simsync_ros.offline.merging.crosslinks import Crosslink, crosslink_between
from simsync_ros.robust import maximum_clique
from simsync_ros.vision.tracking.views import overlaps

_FEWEST_KEYFRAMES = 3  # on each side of a set, unless that is more than the segment has
_MOST_CROSSLINKS = 48  # every two are compared, so an even sample stands for more
_RIVAL = 0.5  # share of the best set's size from which another set makes the match ambiguous
_SAME_VIEW, _SAME_SPOT = 0.5, 0.3  # least overlap, and greatest distance in median depths
_PARTNERS = 2  # tried for each keyframe
_CONFIRMATION = 40, 0.25  # the fewest matches, and the least share of the points in view
_LEAST_CONFIRMED = 0.85  # share of the keyframes that should see the same


@dataclass(frozen=True, eq=False)
class Agreement:
    """The crosslinks that join two segments, or why there are none."""

    crosslinks: Sequence[Crosslink] = ()
    obstacle: str = ""


def agree(
    graph: Graph,
    linker: Linker,
    older: list[Vertex],
    newer: list[Vertex],
    found: Sequence[Crosslink],
) -> Agreement:
    """Judge the crosslinks from one segment to a later one. The graph is left as it was."""
    found = sorted(found, key=lambda crosslink: crosslink.new.order)
    rows = np.linspace(0, len(found) - 1, min(len(found), _MOST_CROSSLINKS)).astype(int)
    sets = _consistent_sets(graph, older, newer, [found[row] for row in rows])
    obstacle, standing = "too few keyframes look alike", list[tuple[int, list[Crosslink]]]()
    for crosslinks in sets:
        if standing and len(crosslinks) < _RIVAL * standing[0][0]:
            break
        confirmed, expected = _confirmations(graph, linker, older, newer, crosslinks)
        if len(confirmed) >= _LEAST_CONFIRMED * expected:
            standing.append((len(crosslinks), [*crosslinks, *confirmed]))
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


def lay_over(graph: Graph, newer: list[Vertex], crosslink: Crosslink) -> None:
    """Join a segment to an older one by a single crosslink. Measured lengths keep their scale."""
    link = crosslink.link
    if newer[0].noise.fixed_scale:
        link = replace(link, old_from_new=link.old_from_new.rigid())
    attach(graph, newer, link)


@contextmanager
def _supposing(graph: Graph, newer: list[Vertex], crosslink: Crosslink) -> Iterator[None]:
    first = newer[0]
    home = first.map_from_camera @ Sim3(first.median_depth)
    lay_over(graph, newer, crosslink)
    yield
    graph.remove_edges([crosslink.link.edge])
    back = home @ (first.map_from_camera @ Sim3(first.median_depth)).inverse()
    back = back.rigid() if first.noise.fixed_scale else back
    for vertex in newer:
        vertex.place(back @ vertex.map_from_camera)


def _consistent_sets(
    graph: Graph, older: list[Vertex], newer: list[Vertex], crosslinks: Sequence[Crosslink]
) -> Iterator[list[Crosslink]]:
    """The largest set whose cycles drift can explain, then the largest of the rest, and so on."""
    adjacency = np.zeros((len(crosslinks), len(crosslinks)), bool)
    for row, crosslink in enumerate(crosslinks):
        with _supposing(graph, newer, crosslink):
            adjacency[row, :row] = [is_consistent(graph, other.link) for other in crosslinks[:row]]
    adjacency |= adjacency.T
    left: Array = np.arange(len(crosslinks))
    while len(left) >= _FEWEST_KEYFRAMES:
        rows = left[maximum_clique(adjacency[np.ix_(left, left)]).vertices]
        chosen, left = [crosslinks[row] for row in rows], np.setdiff1d(left, rows)
        sides = ({b.old for b in chosen}, older), ({b.new for b in chosen}, newer)
        if len(chosen) < _FEWEST_KEYFRAMES:
            return
        if all(len(ends) >= min(_FEWEST_KEYFRAMES, len(side)) for ends, side in sides):
            yield chosen


def _confirmations(
    graph: Graph,
    linker: Linker,
    older: list[Vertex],
    newer: list[Vertex],
    crosslinks: list[Crosslink],
) -> tuple[list[Crosslink], int]:
    """A link for each keyframe that sees what the set predicts, and how many should."""
    confirmed, expected = [], 0
    positions = np.array([crosslink.new.map_from_camera.translation for crosslink in crosslinks])
    # Each keyframe is placed by the nearest crosslink, so that drift is not held against the set.
    nearest = [
        np.linalg.norm(positions - vertex.map_from_camera.translation, axis=1).argmin()
        for vertex in newer
    ]
    for row in np.unique(nearest):
        with _supposing(graph, newer, crosslinks[row]):
            for vertex in (v for v, own in zip(newer, nearest, strict=True) if own == row):
                partners = _partners(vertex, older)
                expected += bool(partners)
                if crosslink := next(_agreeing(graph, linker, partners, vertex), None):
                    confirmed.append(crosslink)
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
) -> Iterator[Crosslink]:
    for partner in partners:
        guess: Sim3 | None
        for guess in (partner.map_from_camera.inverse() @ vertex.map_from_camera, None):
            crosslink = crosslink_between(linker, partner, vertex, guess, _CONFIRMATION)
            if crosslink and is_consistent(graph, crosslink.link):
                yield crosslink
