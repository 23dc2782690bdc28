"""Solving SIM-Sync over a segment and moving its keyframes there."""

from collections.abc import Mapping, Sequence

import numpy as np

from simsync_ros.config import MappingConfig
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.graph import Edge
from simsync_ros.mapping.lifting import build_problem
from simsync_ros.mapping.node import Node
from simsync_ros.sync import Problem, Solution, SolverOptions, SyncResult, synchronize
from simsync_ros.sync.scaling import balance


def synchronize_segment(
    nodes: Sequence[Node],
    edges: Sequence[Edge],
    config: MappingConfig,
    measured: Mapping[Edge, Sim3] | None = None,
) -> tuple[Problem, SyncResult]:
    """Lift, rescale and solve from the present poses. The first node ends up at the origin."""
    problem = build_problem(nodes, edges, config.preset == "refined", measured or {})
    factors = np.ones(len(nodes))
    if not problem.fixed_scale:
        problem, factors = balance(problem)
    anchor_from_map = nodes[0].map_from_camera.inverse()
    poses = [anchor_from_map @ node.map_from_camera for node in nodes]
    start = Solution(
        np.ones(len(nodes)),
        np.array([pose.rotation for pose in poses]),
        np.array([pose.translation for pose in poses]),
    )
    result = synchronize(problem, start, SolverOptions(time_budget=config.solve_budget))
    solution = result.solution
    for k, node in enumerate(nodes):
        scale = float(factors[k] * solution.scales[k])
        node.place(Sim3(scale, solution.rotations[k], solution.translations[k]))
    return problem, result
