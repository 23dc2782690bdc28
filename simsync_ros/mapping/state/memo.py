"""Results that follow from a vertex and those around it, kept until one of them changes."""

from collections.abc import Callable, Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import Arrays, Entry
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex

NOTHING = np.zeros(0, np.float32)
_UNMOVED = 2e-4  # radians or median depths: a tenth of a pixel
_SAME_UNIT = 0.01

Work = Callable[[], tuple[Array, Arrays]]  # gives an entry's summary, and its page


def remembered(
    graph: Graph,
    key: int,
    topic: str,
    facts: Sequence[int],
    work: Work,
    layout: Array = NOTHING,
    tolerance: float = 0.0,
) -> Entry:
    """The shelf's entry if it has these facts and nearly this layout, or else a new one."""
    give_way()
    digest, known = hash(tuple(facts)), graph.shelf.get(key, topic)
    if (
        known is not None
        and known.facts.tolist() == [digest]
        and known.layout.shape == layout.shape
        and np.abs(known.layout - layout).max(initial=0) <= tolerance
    ):
        return known
    summary, bulk = work()
    page = graph.paged(Page(bulk)) if bulk else Page(bulk)
    return graph.shelf.put(key, topic, Entry(np.array([digest]), layout, summary, page))


def of_neighbourhood(graph: Graph, vertex: Vertex, topic: str, work: Work, *more: int) -> Entry:
    """The same for what follows from a vertex, its edges, their other ends and `more` facts.

    A solve that only carries them along as a whole is no change.
    """
    edges = graph.adjacent[vertex.id]
    members = [vertex, *map(graph.vertices.__getitem__, edges)]
    facts = [*(v.fingerprint for v in members), *(e.fingerprint for e in edges.values()), *more]
    layout = layout_of(members, scaled=False)
    layout[0, 0, 3] = np.log(vertex.median_depth) * _UNMOVED / _SAME_UNIT  # in place of a zero
    return remembered(graph, vertex.id, topic, facts, work, layout, _UNMOVED)


def layout_of(members: Sequence[Vertex], scaled: bool = True) -> Array:
    """The members' axes and positions (m, 3, 4) as the first sees them, in its median depths.

    If `scaled`, each one's axes are as long as its own median depth.
    """
    layout = np.array([member.pose_matrix for member in members])
    layout[..., 3] = (layout[..., 3] - layout[0, :, 3]) / members[0].median_depth
    if scaled:
        units = np.array([member.median_depth for member in members])
        layout[..., :3] *= (units / units[0])[:, None, None]
    return (members[0].map_from_camera.rotation.T @ layout).astype(np.float32)
