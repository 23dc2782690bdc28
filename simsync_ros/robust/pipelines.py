"""The three ways in which SIM-Sync (Section 4.3) survives wrong matches."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.robust.registration.methods import register
from simsync_ros.robust.reweighting.graduated import gnc
from simsync_ros.robust.reweighting.noise import checked_bounds
from simsync_ros.robust.reweighting.weighted import selection
from simsync_ros.sync import Certificate, PoseGraph, Problem, Solution, SolverOptions, synchronize
from simsync_ros.sync.scaling import automatic_regularization

Graph = TypeVar("Graph", Problem, PoseGraph)

# With outliers the relaxation is seldom tight, so higher ranks would only cost time.
WITHOUT_STAIRCASE = SolverOptions(max_rank=0)
# The reward for contracting grows with the cost, so the hold on the scales can fade with it. A
# constant hold would push the matches of a pose whose scale is far from 1 past their bounds.
_HOLD_PER_COST = 10.0


@dataclass(frozen=True, eq=False)
class Filtered(Generic[Graph]):
    """A solution for the measurements that were kept. The certificate speaks of those alone."""

    problem: Graph  # what was certified
    solution: Solution
    certificate: Certificate
    inliers: Array  # sorted indices of the given problem's matches, or of a pose graph's edges


def filter_then_synchronize(
    problem: Problem, noise_bound: float | Array, method: str = "gnc-tls"
) -> Filtered[Problem]:
    """GNC+SIM-Sync or TEASER+SIM-Sync: register each edge alone (28), then solve on the inliers.

    The bounds, one or one for each match, are in the unit of `points_i`. An edge with no
    consensus is dropped; if the rest do not connect the graph, that is a DegenerateError.
    """
    return _solve_on(problem, filter_edges(problem, noise_bound, method))


def filter_edges(problem: Problem, noise_bound: float | Array, method: str) -> Array:
    """The mask (K,) of the matches that are inliers of their own edge."""
    bounds = checked_bounds(noise_bound, len(problem.weights))
    kept = np.zeros(len(bounds), dtype=bool)
    for edge in range(len(problem.edges)):
        rows = problem.offsets[edge] + np.flatnonzero(problem.weights[problem.rows(edge)])
        source, target = problem.points_j[rows], problem.points_i[rows]
        found = register(source, target, bounds[rows], method, problem.fixed_scale)
        kept[rows[found.inliers]] = True
    return kept


def synchronize_with_gnc(problem: Problem, noise_bound: float | Array) -> Filtered[Problem]:
    """SIM-Sync-GNC: one GNC-TLS over all matches of all edges (27), in the anchor's unit.

    Outliers reward contraction so much that the plain cost shrinks the map to a point. So the
    scales are drawn towards 1 while the weights are sought, and must be near 1 to begin with.
    """
    count = len(problem.weights)
    latest: Solution | None = None

    def solve(weights: Array) -> Solution:
        nonlocal latest
        weighted = problem.weighted(weights)
        hold = automatic_regularization(weighted)
        if latest is not None:
            cost = weighted.weights @ problem.residuals(latest) ** 2
            hold = min(hold, _HOLD_PER_COST * cost / problem.node_count)
        held = replace(weighted, regularization=max(hold, problem.regularization))
        latest = synchronize(held, latest, WITHOUT_STAIRCASE).solution
        return latest

    fit = gnc(solve, problem.residuals, count, noise_bound)
    return _solve_on(problem, selection(fit.inliers, count), fit.estimate)


def _solve_on(problem: Problem, kept: Array, initial: Solution | None = None) -> Filtered[Problem]:
    selected = problem.select(kept)
    result = synchronize(selected, initial)
    return Filtered(selected, result.solution, result.certificate, np.flatnonzero(kept))
