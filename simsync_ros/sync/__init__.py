"""Synchronisation of poses and scales over a graph, with a certificate of global optimality."""

from simsync_ros.sync.problems.pose_graph import PoseGraph
from simsync_ros.sync.problems.problem import Problem, Solution
from simsync_ros.sync.scaling import balance
from simsync_ros.sync.search.certificate import Certificate
from simsync_ros.sync.solver import (
    IncrementalSolver,
    SolverOptions,
    SyncResult,
    synchronize,
    verify,
)

__all__ = [
    "Certificate",
    "IncrementalSolver",
    "PoseGraph",
    "Problem",
    "Solution",
    "SolverOptions",
    "SyncResult",
    "balance",
    "synchronize",
    "verify",
]
