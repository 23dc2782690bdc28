from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from simsync_ros.mapping.state.graph import Edge, Graph


def vertex(key):
    return SimpleNamespace(id=key, order=key, session=0, keyframe=SimpleNamespace(bulk=None))


@pytest.mark.parametrize("seed", range(5))
def test_the_segments_follow_every_change_as_a_search_from_scratch_finds_them(seed):
    rng, graph = np.random.default_rng(seed), Graph()
    for key in range(150):
        graph.add_vertex(vertex(key))
        ids = list(graph.vertices)
        for other in {*rng.choice(ids[-6:], rng.integers(3)).tolist()} - {key}:
            graph.add_edge(Edge.bridging(other, key))
        if (edges := list(graph.edges(graph.vertices.values()))) and rng.random() < 0.3:
            graph.remove_edges([edges[rng.integers(len(edges))]])
        if rng.random() < 0.2:
            graph.remove_vertex(ids[rng.integers(len(ids))])
        ids = np.array(list(graph.vertices), int)
        joined = np.array([[b in graph.adjacent[a] for b in ids] for a in ids])
        count, labels = connected_components(joined.reshape(len(ids), len(ids)))
        expected = sorted(ids[labels == label].tolist() for label in range(count))
        assert [[v.id for v in segment] for segment in graph.segments()] == expected
