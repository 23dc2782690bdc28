"""Measuring a rolling shutter's readout time from the map itself.

Most cameras expose their rows one after another, which shears the image of a moving camera by a
pixel or two. Bundle refinement fits best when the shear is undone with the true readout time, so
three trial values and a parabola find it. A global shutter comes out at zero.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.motion import Motion
from simsync_ros.mapping.state.vertex import Vertex

_TRIAL_SHEAR_PX = 2.0
_TRIAL_ITERATIONS = 2
_EVIDENCE_CHI2 = 100.0  # the gain in cost that a readout of one frame interval has to show


def estimate_readout(
    graph: Graph, vertices: Sequence[Vertex], motion: Motion, guess_s: float
) -> float:
    """Seconds from the first row to the last; negative if the last is read first."""
    velocities = motion.velocities(np.array([vertex.keyframe.stamp_ns for vertex in vertices]))
    flows = [
        vertex.camera.fx * np.linalg.norm(np.r_[velocity[:3] / vertex.median_depth, velocity[3:]])
        for vertex, velocity in zip(vertices, velocities, strict=True)
    ]
    longest_s = motion.interval_s
    if len(vertices) < 3 or np.median(flows) * longest_s < _TRIAL_SHEAR_PX / 4:
        return guess_s
    step_s = min(_TRIAL_SHEAR_PX / float(np.median(flows)), longest_s / 2)
    trials_s = guess_s + step_s * np.array([-1, 0, 1])
    costs = [_cost(graph, vertices, trial_s * velocities) for trial_s in trials_s]
    low, middle, high = costs + _EVIDENCE_CHI2 * (trials_s / longest_s) ** 2
    # Where the costs are not convex, go downhill by the longest step that is allowed.
    steps = (low - high) / max(2 * (low - 2 * middle + high), 1e-9)
    return float(np.clip(guess_s + step_s * np.clip(steps, -3, 3), -longest_s, longest_s))


def _cost(graph: Graph, vertices: Sequence[Vertex], sweeps: Array) -> float:
    trial = Graph()
    for vertex, sweep in zip(vertices, sweeps, strict=True):
        trial.add_vertex(replace(vertex, sweep=sweep))
    for edge in graph.edges(vertices):
        trial.add_edge(edge)
    return refine(trial, list(trial.vertices.values()), (), _TRIAL_ITERATIONS)
