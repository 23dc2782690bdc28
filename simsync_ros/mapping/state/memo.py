"""Results that follow from a vertex and its neighbours, kept until one of them changes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex

_Result = TypeVar("_Result")
_UNMOVED = 2e-4  # radians or median depths: a tenth of a pixel
_SAME_UNIT = 0.01


@dataclass(frozen=True, eq=False)
class _Entry(Generic[_Result]):
    edges: dict[int, Edge]
    revisions: tuple[int, ...]
    calibration: Array
    unit: float
    layout: Array
    result: _Result


class Memo(Generic[_Result]):
    """A solve that only carries a neighbourhood along as a whole is no change."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._entries: dict[int, _Entry[_Result]] = {}

    def of(self, vertex: Vertex, work_out: Callable[[Vertex], _Result]) -> _Result:
        """The result, from `work_out` if none is kept."""
        give_way()
        edges, known = self._graph.adjacent[vertex.id], self._entries.get(vertex.id)
        members = [vertex, *map(self._graph.vertices.__getitem__, edges)]
        revisions, layout = tuple(member.revision for member in members), _layout(members)
        if (
            known is None
            or known.edges is not edges
            or known.revisions != revisions
            or not np.array_equal(known.calibration, vertex.calibration)
            or abs(vertex.median_depth / known.unit - 1) > _SAME_UNIT
            or np.abs(known.layout - layout).max() > _UNMOVED
        ):
            facts = edges, revisions, vertex.calibration, vertex.median_depth, layout
            known = self._entries[vertex.id] = _Entry(*facts, work_out(vertex))
        return known.result

    def keep(self, ids: Collection[int]) -> None:
        """Forget all other vertices."""
        self._entries = {key: entry for key, entry in self._entries.items() if key in ids}


def _layout(members: list[Vertex]) -> Array:
    """The members' axes and positions (m, 3, 4) as the first sees them, in its median depths."""
    poses = [member.map_from_camera for member in members]
    layout = np.empty((len(poses), 3, 4))
    layout[..., :3] = [pose.rotation for pose in poses]
    layout[..., 3] = [pose.translation for pose in poses]
    layout[..., 3] = (layout[..., 3] - poses[0].translation) / members[0].median_depth
    return (poses[0].rotation.T @ layout).astype(np.float32)
