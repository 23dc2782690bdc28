"""Joining the segments of a gathered map, a pair at a time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from simsync_ros.config import Config
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import link_covisible
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.offline.merging.agreement import Agreement, agree, lay_over
from simsync_ros.offline.merging.crosslinks import Crosslink, find_crosslinks

_Pair = tuple[tuple[Vertex, ...], tuple[Vertex, ...]]  # an older and a newer segment


def join_segments(state: MapState, config: Config) -> dict[int, str]:
    """Join what overlaps. Returns, by keyframe id, why a look-alike is not in the main segment.

    After each join the remaining crosslinks are judged again, against the joint segment. So the
    crosslinks round a cycle of three or more maps have to agree too.
    """
    graph, linker, fusion = state.graph, Linker(config), Fusion(state)
    for segment in graph.segments():
        fusion.settle(segment)
    synchronizer = Synchronizer(graph, config.mapping, fusion.point_pairs)
    refiner = Refiner(state, config.mapping, fusion.factors)
    crosslinks, refused = find_crosslinks(graph, linker), dict[_Pair, Agreement]()
    while pairs := [item for item in _by_pair(state, crosslinks).items() if item[0] not in refused]:
        # A small segment is the likeliest to fit twice, which shows only once the rest is whole.
        pair, found = max(pairs, key=lambda item: (min(map(len, item[0])), len(item[1])))
        older, newer = map(list, pair)
        agreement = agree(graph, linker, older, newer, found)
        if not agreement.crosslinks:
            refused[pair] = agreement
            continue
        _join(state, synchronizer, newer, agreement.crosslinks)
        segment = graph.segment(older[0].id)
        refiner.quickly(segment)
        for vertex in dict.fromkeys(crosslink.new for crosslink in agreement.crosslinks):
            link_covisible(graph, linker, vertex)
        refiner.quickly(segment)
    main = tuple(state.main_segment())
    return {
        vertex.id: agreement.obstacle
        for pair, agreement in refused.items()
        if main in pair
        for vertex in pair[pair[0] == main]
    }


def _by_pair(state: MapState, crosslinks: Sequence[Crosslink]) -> dict[_Pair, list[Crosslink]]:
    """The crosslinks that still span two segments, each from the older segment to the newer."""
    segments = [tuple(segment) for segment in state.graph.segments()]
    homes = {vertex: number for number, segment in enumerate(segments) for vertex in segment}
    groups = defaultdict(list)
    for crosslink in crosslinks:
        old, new = homes[crosslink.old], homes[crosslink.new]
        if old != new:
            groups[min(old, new), max(old, new)].append(
                crosslink if old < new else crosslink.reversed()
            )
    return {(segments[old], segments[new]): group for (old, new), group in groups.items()}


def _join(
    state: MapState,
    synchronizer: Synchronizer,
    newer: list[Vertex],
    crosslinks: Sequence[Crosslink],
) -> None:
    """Add the crosslinks as one loop, and let a solve spread their disagreement over both sides."""
    graph = state.graph
    taken = {edge.loop for edge in graph.edges(graph.vertices.values())} | set(
        state.loop_votes.support
    )
    loop = next(name for name in count() if name not in taken)
    state.loop_votes.support[loop] = len(crosslinks)
    strongest = max(crosslinks, key=lambda crosslink: len(crosslink.link.edge))
    lay_over(graph, newer, strongest)
    graph.remove_edges([strongest.link.edge])
    for link in (crosslink.link for crosslink in crosslinks):
        graph.add_edge(edge := replace(link.edge, loop=loop))
        graph.remove_edges(synchronizer.lift((edge, link.old_from_new)))
    synchronizer.solve(graph.segment(newer[0].id))
