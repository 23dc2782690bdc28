"""Correcting the visual steps that the IMU rejects as outliers."""

from collections.abc import Callable, Sequence

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.alignment import Alignment
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.vertex import Vertex

_MOST_STRETCH = 20.0
_STRAINED = 300.0  # chi-square of the map's pose under an edge's own
_MOST_STRAINED = 0.1  # share of the edges; more point to the calibration, and must stay in sight


def repair_steps(run: Sequence[Vertex], found: Alignment) -> None:
    """Take the rejected steps' errors out, and scale each keyframe's depths as its step grows."""
    if found.fault or not found.step_errors.any():
        return
    start_ns = found.span[0]
    stamps = np.array([vertex.keyframe.stamp_ns for vertex in run]) - start_ns
    drift = np.vstack([np.zeros(3), found.step_errors.cumsum(axis=0)])
    before = np.array([vertex.map_from_camera.translation for vertex in run])
    knots = found.stretch.stamps_ns - start_ns
    after = before - np.column_stack([np.interp(stamps, knots, axis) for axis in drift.T])
    old, new = (np.linalg.norm(np.diff(part, axis=0), axis=1) + 1e-12 for part in (before, after))
    growth = np.r_[np.clip(new / old, 1 / _MOST_STRETCH, _MOST_STRETCH), 1]
    for vertex, scale, position in zip(run, growth, after, strict=True):
        vertex.place(Sim3(float(scale), vertex.map_from_camera.rotation, position))


def drop_contradicted(
    graph: Graph,
    vertices: Sequence[Vertex],
    alignments: Sequence[Alignment],
    tension: Callable[[Edge], float],
) -> None:
    """Remove the few edges that object to the map where the IMU confirms it, but never part it."""
    edges = list(graph.edges(vertices)) if alignments else []
    strained = [edge for edge in edges if tension(edge) > _STRAINED]
    for edge in strained if len(strained) <= _MOST_STRAINED * len(edges) else ():
        stamps = sorted(graph.vertices[end].keyframe.stamp_ns for end in (edge.old, edge.new))
        if any(_confirms(found, *stamps) for found in alignments):
            graph.remove_edges([edge])
            if not graph.connected(edge.old, edge.new):
                graph.add_edge(edge)


def _confirms(found: Alignment, first_ns: int, last_ns: int) -> bool:
    knots = found.stretch.stamps_ns
    between = (knots[1:] > first_ns) & (knots[:-1] < last_ns)
    return knots[0] <= first_ns and last_ns <= knots[-1] and not found.step_errors[between].any()
