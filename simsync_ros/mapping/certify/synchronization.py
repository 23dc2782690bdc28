"""Solving SIM-Sync over a segment and moving its keyframes there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import MappingConfig
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.certify.lifting import lift_raw, lift_refined, weighted_rows
from simsync_ros.mapping.certify.own_pose import OwnPose, own_pose
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.memo import layout_of
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import Arrays, Entry
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.sync import Problem, Solution, SolverOptions, SyncResult, synchronize
from simsync_ros.sync.scaling import balance

_FEWEST_ROWS = 6
_UNMOVED = 1e-3  # radians or median depths


class _Lifted(NamedTuple):
    """An edge's part of an entry, which holds the edges of which one vertex is the new end."""

    page: Page[Arrays]
    start: int
    size: int
    chi2: float  # of the map's pose, as it was then, under the edge's own

    @property
    def rows(self) -> Array:
        """(k, 7) float32, in the units of the two keyframes' own depth maps."""
        return self.page.get()[0][self.start : self.start + self.size]


class Synchronizer:
    """Keeps every edge's points, and lifts again only where depths have been refined since."""

    def __init__(
        self,
        graph: Graph,
        config: MappingConfig,
        sensed: Callable[[Edge], Array] = lambda _: np.zeros((0, 7)),
    ) -> None:
        """`sensed` gives the rows (k, 7) that other sensors add to an edge, in the map's unit."""
        self._graph, self._config, self._sensed = graph, config, sensed
        self._topic = f"pairs {config.preset}"
        self._entries: dict[int, Entry] = {}
        self._lifted: dict[Edge, _Lifted] = {}

    def lift(self, unsettled: tuple[Edge, Sim3] | None = None) -> list[Edge]:
        """Bring the points up to date, and return the edges that have too few for a solve.

        `unsettled` is an edge with its `old_from_new`, which the map's poses do not reflect yet.
        """
        entries, lifted, undermatched = {}, {}, []
        for key, vertex in self._graph.vertices.items():
            give_way()
            if edges := [edge for edge in self._graph.adjacent[key].values() if edge.new == key]:
                entries[key] = self._entry(vertex, edges, unsettled)
                for edge, part in zip(edges, _parts(entries[key]), strict=True):
                    if part.size < _FEWEST_ROWS and not edge.bridge:
                        undermatched.append(edge)
                    else:
                        lifted[edge] = part
        self._entries, self._lifted = entries, lifted
        return undermatched

    def solve(self, vertices: Sequence[Vertex]) -> tuple[Problem, SyncResult]:
        """Rescale and solve a lifted segment from its poses. The first ends at the origin."""
        problem, factors = self._problem(vertices), np.ones(len(vertices))
        if not problem.fixed_scale:
            problem, factors = balance(problem)
        anchor_from_map = vertices[0].map_from_camera.inverse()
        poses = [vertex.map_from_camera for vertex in vertices]
        start = Solution(
            np.ones(len(vertices)),
            anchor_from_map.rotation @ np.array([pose.rotation for pose in poses]),
            anchor_from_map.apply(np.array([pose.translation for pose in poses])),
        )
        result = synchronize(problem, start, SolverOptions(time_budget=self._config.solve_budget))
        solution = result.solution
        for k, vertex in enumerate(vertices):
            give_way()
            scale = float(factors[k] * solution.scales[k])
            vertex.place(Sim3(scale, solution.rotations[k], solution.translations[k]))
        self._graph.moves += 1
        return problem, result

    def tension(self, edge: Edge) -> float:
        """The chi-square of the map's pose under a lifted edge's own estimate."""
        return self._lifted[edge].chi2

    def _entry(self, new: Vertex, edges: list[Edge], unsettled: tuple[Edge, Sim3] | None) -> Entry:
        """Our own solves call for no new lift. What others lifted counts only at the same poses."""
        graph, own = self._graph, self._entries.get(new.id)
        olds, common = [graph.vertices[edge.old] for edge in edges], new.fingerprint
        facts = [
            hash((common, v.fingerprint, e.fingerprint)) for v, e in zip(olds, edges, strict=True)
        ]
        if own is not None and own.facts.tolist() == facts:
            return own
        layout, known = layout_of([new, *olds])[1:], dict[int, _Lifted]()
        if entry := own or graph.shelf.get(new.id, self._topic):
            kept, parts = entry.facts.tolist(), _parts(entry)
            if kept == facts and np.abs(entry.layout - layout).max() <= _UNMOVED:
                return entry
            for k, row in ((k, kept.index(fact)) for k, fact in enumerate(facts) if fact in kept):
                if own or np.abs(entry.layout[row] - layout[k]).max() <= _UNMOVED:
                    known[k], layout[k] = parts[row], entry.layout[row]
        found = [
            (known[k].rows, known[k].chi2)
            if k in known
            else self._lift(edge, unsettled[1] if unsettled and unsettled[0] is edge else None)
            for k, edge in enumerate(edges)
        ]
        summary = np.array([(len(rows), chi2) for rows, chi2 in found], float)
        page = graph.paged(
            Page[Arrays]((np.vstack([rows for rows, _ in found], dtype=np.float32),))
        )
        return graph.shelf.put(new.id, self._topic, Entry(np.array(facts), layout, summary, page))

    def _lift(self, edge: Edge, old_from_new: Sim3 | None) -> tuple[Array, float]:
        give_way()
        if edge.bridge:
            return np.zeros((0, 7)), 0.0
        old, new = self._graph.vertices[edge.old], self._graph.vertices[edge.new]
        if self._config.preset == "paper":
            pairs, chi2 = lift_raw(old, new, edge), 0.0
        else:
            own = OwnPose(old_from_new, 0.0) if old_from_new else own_pose(old, new, edge)
            pairs, chi2 = lift_refined(old, new, edge, own.old_from_new), own.chi2
        return weighted_rows(pairs) / _units(old, new), chi2

    def _problem(self, vertices: Sequence[Vertex]) -> Problem:
        index = {vertex.id: row for row, vertex in enumerate(vertices)}
        edges = list(self._graph.edges(vertices))
        ends = np.array([(index[edge.old], index[edge.new]) for edge in edges])
        sensed = {edge: rows for edge in edges if len(rows := self._sensed(edge))}
        offsets = np.cumsum([0, *(self._lifted[e].size + len(sensed.get(e, ())) for e in edges)])
        (in_old, in_new), weights = np.empty((2, offsets[-1], 3)), np.empty(offsets[-1])
        for edge, (i, j), start in zip(edges, ends, offsets, strict=False):
            rows = self._lifted[edge].rows * _units(vertices[i], vertices[j])
            rows = np.vstack([rows, sensed[edge]]) if edge in sensed else rows
            own = slice(start, start + len(rows))
            in_old[own], in_new[own], weights[own] = rows[:, :3], rows[:, 3:6], rows[:, 6]
        return Problem(ends, offsets, in_old, in_new, weights, 0.0, vertices[0].noise.fixed_scale)


def _parts(entry: Entry) -> list[_Lifted]:
    parts, start = [], 0
    for size, chi2 in entry.summary.tolist():
        parts.append(_Lifted(entry.page, start, int(size), chi2))
        start += int(size)
    return parts


def _units(old: Vertex, new: Vertex) -> Array:
    """What takes a row of two points and a weight from the keyframes' units to the map's."""
    return np.exp([*[-old.log_scale] * 3, *[-new.log_scale] * 3, 2 * old.log_scale])
