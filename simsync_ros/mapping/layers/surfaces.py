"""Depth maps, improved by their neighbours and checked against them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.layers.agreement import compare
from simsync_ros.mapping.layers.clearing import later_views, seen_through
from simsync_ros.mapping.layers.layer import Surface, packed
from simsync_ros.mapping.layers.sweep import swept
from simsync_ros.mapping.layers.views import View, ideal_camera
from simsync_ros.mapping.linking.covisibility import Positions, spread
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.memo import NOTHING, layout_of, remembered
from simsync_ros.mapping.state.shelf import Arrays
from simsync_ros.mapping.state.vertex import Vertex

_MOST_NEIGHBOURS, _MOST_SWEPT = 8, 4
_ROUGH_AGREEMENT, _CLOSE_AGREEMENT = 0.08, 0.02  # of depth
_CACHED_VIEWS = 64
_FARTHEST = 5.0  # median depths
_UNMOVED = 5e-4  # radians or median depths: a tenth of a cell


def surfaces_of(graph: Graph, vertices: Sequence[Vertex]) -> dict[int, Surface]:
    """Those of a segment, by keyframe id. Only those near a change are worked out again."""
    fusion, positions, surfaces = _Fusion(graph), Positions(graph), {}
    for vertex in vertices:
        later, members = later_views(positions, vertex), [vertex, *fusion.neighbours(vertex)]
        sources = [other for member in members for other in (member, *fusion.neighbours(member))]
        facts = [other.fingerprint for other in (*sources, *later)]
        work = partial(fusion.images, vertex, later)
        layout = layout_of([*dict.fromkeys((*sources, *later))])
        entry = remembered(graph, vertex.id, "surface", facts, work, layout, _UNMOVED)
        pose = vertex.map_from_camera @ Sim3(vertex.median_depth)
        surfaces[vertex.id] = Surface(ideal_camera(vertex), pose, entry.page)
    fusion.close()
    return surfaces


class _Fusion:
    """Pulls the keyframes' depth maps together, then keeps what the neighbours confirm."""

    def __init__(self, graph: Graph) -> None:
        self.neighbours = cache(partial(_neighbours, graph))
        self._view = lru_cache(_CACHED_VIEWS)(View.of)
        self._improved = lru_cache(_CACHED_VIEWS)(self._improve)

    def images(self, vertex: Vertex, later: Sequence[Vertex]) -> tuple[Array, Arrays]:
        """A surface's, with NaN where too few neighbours agree, or the thing has gone."""
        view, others = self._improved(vertex), self.neighbours(vertex)
        depths, confirmed = compare(view, [*map(self._improved, others)], _CLOSE_AGREEMENT)
        confirmed &= ~seen_through(replace(view, depths=depths), [*map(self._view, later)])
        depths /= vertex.median_depth
        depths[~confirmed | (depths > _FARTHEST)] = np.nan
        return NOTHING, (depths.astype(np.float16), packed(self._view(vertex).colors))

    def close(self) -> None:
        """Free the views now, since the caches' cycle would keep them until a collection."""
        self._view.cache_clear()
        self._improved.cache_clear()

    def _improve(self, vertex: Vertex) -> View:
        """The images place predicted depths. Where they cannot, the neighbours' mean does."""
        view, others = self._view(vertex), self.neighbours(vertex)
        depths = compare(view, [*map(self._view, others)], _ROUGH_AGREEMENT)[0]
        if not vertex.noise.fixed_scale:
            factors, textured = swept(view, [*map(self._view, spread(others, _MOST_SWEPT))])
            depths = factors * (depths + textured * (view.depths - depths))
        return replace(view, depths=depths)


def _neighbours(graph: Graph, vertex: Vertex) -> list[Vertex]:
    """Close views share the network's errors, so distant ones are asked as well."""
    return spread(graph.neighbours(vertex.id), _MOST_NEIGHBOURS)
