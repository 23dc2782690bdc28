"""Mending doubtful links, and splitting the map where that fails."""

from collections.abc import Iterable

import numpy as np

from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import attach, provisional
from simsync_ros.mapping.quality.fresh_matches import FreshMatches
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.two_view import with_baseline

_HOPELESS = 0.25  # share of the descriptor matches; a link that explains fewer is cut


def check_first_link(graph: Graph, linker: Linker, fresh: FreshMatches, new: Vertex) -> None:
    """If descriptors refute a new keyframe's only edge, link it again from their own motion."""
    for edge in list(graph.adjacent[new.id].values()):
        old = graph.vertices[edge.old]
        testimony = fresh.of(old, new, edge)
        if testimony.new_from_old is None or not testimony.refutes(old, new):
            continue
        rays = old.camera.rays(testimony.old_pixels), new.camera.rays(testimony.new_pixels)
        level = float(
            np.nanmedian([1 / old.median_depth, *old.inverse_depths_at(testimony.old_pixels)])
        )
        guess = with_baseline(testimony.new_from_old, *rays, level)[0]
        link = linker.from_guess(old, new, guess)
        if link and not testimony.refutes(old, new, link.old_from_new.inverse()):
            graph.remove_edges([edge])
            attach(graph, [new], provisional(link, new))
        elif (
            testimony.share(old, new, new.map_from_camera.inverse() @ old.map_from_camera)
            < _HOPELESS
        ):
            graph.remove_edges([edge])


def drop_outvoted(graph: Graph, doubtful: Iterable[Edge]) -> bool:
    """Remove the doubtful edges whose ends a stronger sound path joins too. Whether any went."""
    doubtful, dropped = set(doubtful), False
    for edge in sorted(doubtful, key=lambda edge: (edge.new, edge.old)):
        first, second = graph.adjacent[edge.old], graph.adjacent[edge.new]
        detours = ((first[key], second[key]) for key in first.keys() & second.keys())
        if any(doubtful.isdisjoint(pair) and min(map(len, pair)) > len(edge) for pair in detours):
            graph.remove_edges([edge])
            dropped = True
    return dropped
