"""Repairing doubtful links, and splitting the map where that fails."""

from collections.abc import Iterable

import numpy as np

from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import attach, provisional
from simsync_ros.mapping.quality.fresh_matches import FreshMatches
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.tracking.two_view import with_baseline

_DETOUR_HOPS = 5
_HOPELESS = 0.25  # share of the descriptor matches; a link that explains fewer is cut


def check_first_link(graph: Graph, linker: Linker, fresh: FreshMatches, new: Vertex) -> None:
    """If descriptors refute a new keyframe's only edge, link it again from their own motion."""
    for edge in list(graph.adjacent[new.id].values()):
        old = graph.vertices[edge.old]
        fit = fresh.of(old, new)
        if fit.new_from_old is None or not fit.refutes(old, new):
            continue
        in_old, in_new = fit.pixels.get()
        rays = old.camera.rays(in_old), new.camera.rays(in_new)
        level = float(np.nanmedian([1 / old.median_depth, *old.inverse_depths_at(in_old)]))
        guess = with_baseline(fit.new_from_old, *rays, level)[0]
        link = linker.from_guess(old, new, guess)
        if link and not fit.refutes(old, new, link.old_from_new.inverse()):
            graph.remove_edges([edge])
            attach(graph, [new], provisional(link, new))
        elif fit.share(old, new, relative_pose(new, old)) < _HOPELESS:
            graph.remove_edges([edge])


def redundant_edges(graph: Graph, doubtful: Iterable[Edge]) -> list[Edge]:
    """The doubtful edges whose ends a short path of sound edges, no weaker, joins as well."""
    suspects, found = dict.fromkeys(doubtful), []
    for edge in suspects:
        reached = {edge.old}
        for _ in range(_DETOUR_HOPS):
            reached |= {
                other
                for key in reached
                for other, leg in graph.adjacent[key].items()
                if len(leg) >= len(edge) and leg not in suspects
            }
        if edge.new in reached:
            found.append(edge)
    return found
