"""Solving a problem, and checking someone else's solution."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.sync.problems.pose_graph import PoseGraph
from simsync_ros.sync.problems.problem import Problem, Solution
from simsync_ros.sync.search.certificate import Certificate, cost_of, infeasibility, judge
from simsync_ros.sync.search.dual import lower_bound
from simsync_ros.sync.search.initial import starting_point
from simsync_ros.sync.search.manifold import place, to_solution
from simsync_ros.sync.search.objective import Objective, build_objective, with_matches
from simsync_ros.sync.search.staircase import Outcome, climb, proves
from simsync_ros.sync.search.window import absorb_new_nodes


@dataclass(frozen=True)
class SolverOptions:
    """Limits on the search. Neither changes what counts as certified.

    `time_budget` is in seconds; past it the solver finishes its step and returns the best so far.
    """

    time_budget: float = 60.0  # seconds, after which the step under way is the last
    max_rank: int = 10  # of the staircase; at or below the dimension it is not climbed

    def __post_init__(self) -> None:
        if not self.time_budget >= 0:
            raise InputError(f"the time budget must not be negative, got {self.time_budget}")


@dataclass(frozen=True, eq=False)
class SyncResult:
    """Feasible poses and what is proven of them."""

    solution: Solution
    certificate: Certificate


_DEFAULTS = SolverOptions()


def synchronize(
    problem: Problem | PoseGraph,
    initial: Solution | None = None,
    options: SolverOptions = _DEFAULTS,
) -> SyncResult:
    """The best poses found, certified if they are the global optimum.

    `initial` only saves time. It may be in any frame, and may lack the last nodes.
    """
    began = _start_clock()
    return _solve(build_objective(problem), initial, options, began)


class IncrementalSolver:
    """Keeps a problem solved and certified as it grows, without reading old matches again."""

    def __init__(
        self, problem: Problem, initial: Solution | None = None, options: SolverOptions = _DEFAULTS
    ) -> None:
        began = _start_clock()
        self._objective, self._options = build_objective(problem), options
        self.result = _solve(self._objective, initial, options, began)

    def add(
        self, edges: Array | Sequence[tuple[int, int]], matches: Sequence[Sequence[Array]]
    ) -> SyncResult:
        """Solve with more edges, given as to `Problem.from_matches`. An error changes nothing."""
        began = _start_clock()
        objective = with_matches(self._objective, Problem.from_matches(edges, matches))
        self.result = _solve(objective, self.result.solution, self._options, began)
        self._objective = objective
        return self.result


def verify(
    problem: Problem | PoseGraph, solution: Solution, options: SolverOptions = _DEFAULTS
) -> Certificate:
    """Judge the poses as they stand, against a bound worked out afresh."""
    began = _start_clock()
    objective = build_objective(problem)
    count, d = solution.translations.shape
    if (count, d) != objective.origins.shape:
        raise InputError(
            f"the solution has {count} poses in {d}D, and the problem "
            f"{objective.node_count} in {objective.dimension}D"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        fault, cost = infeasibility(objective, solution), cost_of(objective, solution)
    if not np.isfinite(2 * cost):
        raise InputError("the solution's values are so large that its cost overflows")
    outcome = _search(objective, None if fault else solution, options, began)
    resolution = objective.resolution(np.minimum(np.abs(solution.scales), outcome.point.scales))
    cause = outcome.cause or "other poses cost less"
    return judge(cost, outcome.bound, resolution, time.monotonic() - began, fault, cause)


@cache
def warm_up() -> None:
    """Compile the kernels, or load them from Numba's cache, so that no solve waits for that."""
    corners = np.vstack([np.eye(3), np.zeros(3)])
    problem = Problem.from_matches([(0, 1)], [(corners, corners + 0.1 * corners[::-1])])
    _solve(build_objective(problem), None, _DEFAULTS, np.inf)


def _start_clock() -> float:
    warm_up()  # a first run must not spend its time budget on compiling
    return time.monotonic()


def _solve(
    objective: Objective, initial: Solution | None, options: SolverOptions, began: float
) -> SyncResult:
    outcome = _search(objective, initial, options, began)
    solution = to_solution(objective, outcome.point)
    cost, resolution = cost_of(objective, solution), objective.resolution(solution.scales)
    fault, seconds = infeasibility(objective, solution), time.monotonic() - began
    cause = outcome.cause or "the poses cannot be written down precisely enough"
    return SyncResult(solution, judge(cost, outcome.bound, resolution, seconds, fault, cause))


def _search(
    objective: Objective, initial: Solution | None, options: SolverOptions, began: float
) -> Outcome:
    deadline = began + options.time_budget
    if initial is not None and (point := absorb_new_nodes(objective, initial, deadline)):
        bound = lower_bound(objective, point, search=False).value
        if proves(objective, point, bound):
            return Outcome(point, bound)
        start = place(objective, point.scales, point.frames)
    else:
        start = starting_point(objective, initial)
    if initial is None or options.max_rank <= objective.dimension:
        return climb(objective, start, options.max_rank, deadline)
    # A guess may lead to a local minimum, and a fresh start is cheaper than a higher rank.
    warm = climb(objective, start, objective.dimension, deadline)
    if not warm.cause or time.monotonic() > deadline:
        return warm
    cold = climb(objective, starting_point(objective), objective.dimension, deadline)
    best = min(warm, cold, key=lambda outcome: outcome.point.cost)
    if best.cause:
        best = climb(objective, best.point, options.max_rank, deadline)
    return Outcome(best.point, max(warm.bound, cold.bound, best.bound), best.cause)
