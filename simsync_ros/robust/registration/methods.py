"""Registration of matched points despite outliers: one call for every method.

A method proposes transforms. Each is refitted to its inliers and compared with chance, and the
search stops at the first that is beyond doubt.

Beyond the papers, GNC and ADAPT go on to neighbourhoods of the matches, and TEASER and GMCR to the
next best scales and to tighter bounds. Large problems vote on the scale with a sample of the pairs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.alignment import DegenerateError
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.cliques.clique import CliqueBudget
from simsync_ros.robust.registration.consensus import log_false_alarms
from simsync_ros.robust.registration.gmcr import propose_by_gmcr
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches
from simsync_ros.robust.registration.restarts import PUBLISHED, propose_by_reweighting
from simsync_ros.robust.registration.teaser import propose_by_teaser
from simsync_ros.robust.reweighting.trimming import rejection_bound
from simsync_ros.robust.reweighting.weighted import Fit, WeightedProblem

_BY_CLIQUES = {"teaser": propose_by_teaser, "gmcr": propose_by_gmcr}
METHODS = (*PUBLISHED, *_BY_CLIQUES)
MOST_CLIQUE_MATCHES = 10_000
TIME_BUDGET = 10.0

# Expected numbers of equally good chance fits: to accept a consensus, to accept one that rejects
# nothing and so was not searched for, and to look no further.
_ACCEPTABLE = math.log(0.003)
_ACCEPTABLE_IF_UNANIMOUS = math.log(1.0)
_DECISIVE = math.log(1e-6)
# Most inliers are well inside their bounds, and tighter graphs hold fewer cliques of outliers.
_TIGHTENINGS = (1.0, 0.5, 0.25)


@dataclass(frozen=True, eq=False)
class Registration:
    """The outcome of `register`. There is a transform exactly when the status is `ok`.

    The status is `ok`, `no-consensus`, or `degenerate` for under three points or points on a line.
    The transform takes source to target, and is the weighted least-squares fit to the `inliers`.
    Two runs can differ only if `timed_out` is set.
    """

    transform: Sim3 | None  # target_from_source, fitted to the inliers
    inliers: Array  # sorted indices of the matches within their bound
    status: Literal["ok", "no-consensus", "degenerate"]
    rejection_bound: float = math.inf  # see the function of that name
    timed_out: bool = False  # the budget ended the search


def register(
    source: Array,
    target: Array,
    noise_bound: float | Array,
    method: str = "gnc-tls",
    fixed_scale: bool = False,
    *,
    time_budget: float = TIME_BUDGET,
) -> Registration:
    """Find the transform on which the inliers among the rows of two (n, 3) arrays agree.

    `noise_bound` is the farthest that an inlier may land from its target, in the target's unit:
    one number, or one for each row. `time_budget` limits teaser and gmcr, in seconds.
    """
    matches = Matches.checked(source, target, noise_bound, fixed_scale)
    _check_method(method, len(matches))
    budget = CliqueBudget(time_budget)
    nothing = np.zeros(0, dtype=int)
    best = _best_consensus(matches, _propose(method, matches, budget))
    if best is not None:
        bound = _rejection_bound(matches, best.inliers)
        return Registration(best.estimate, best.inliers, "ok", bound, budget.timed_out)
    if _is_degenerate(matches):
        return Registration(None, nothing, "degenerate")
    return Registration(None, nothing, "no-consensus", timed_out=budget.timed_out)


def warm_up() -> None:
    """Compile or load the kernels of every method, so that no later call waits for them."""
    points = np.vstack([np.eye(3), np.zeros(3)])
    for method in METHODS:
        register(points, points, 0.01, method)


def _check_method(method: str, count: int) -> None:
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, got {method!r}")
    if method in _BY_CLIQUES and count > MOST_CLIQUE_MATCHES:
        raise InputError(
            f"{method} compares all pairs, so its limit is {MOST_CLIQUE_MATCHES} matches, "
            f"got {count}; pass fewer, or use {', '.join(PUBLISHED)}"
        )


def _propose(method: str, matches: Matches, budget: CliqueBudget) -> Iterator[Sim3]:
    if len(matches) < MINIMAL_MATCHES:
        return
    if method not in _BY_CLIQUES:
        yield from propose_by_reweighting(method, matches)
        return
    for share in _TIGHTENINGS:
        for candidate in _BY_CLIQUES[method](
            replace(matches, bounds=share * matches.bounds), budget
        ):
            yield candidate
            if budget.is_spent():
                return


def _best_consensus(matches: Matches, candidates: Iterator[Sim3]) -> Fit[Sim3] | None:
    best, least = None, _ACCEPTABLE
    for candidate in candidates:
        fit = _refit(matches, candidate)
        alarms = log_false_alarms(matches, fit.estimate, fit.inliers)
        unanimous = len(fit.inliers) == len(matches) and alarms < _ACCEPTABLE_IF_UNANIMOUS
        if unanimous or alarms < _DECISIVE:
            return fit
        if alarms < least:
            best, least = fit, alarms
    return best


def _refit(matches: Matches, candidate: Sim3) -> Fit[Sim3]:
    problem = WeightedProblem(
        matches.solve, matches.residuals, len(matches), matches.bounds, initial=candidate
    )
    return problem.result(problem.settle())


def _rejection_bound(matches: Matches, inliers: Array) -> float:
    try:
        return rejection_bound(
            matches.solve, matches.residuals, len(matches), inliers, matches.bounds
        )
    except DegenerateError:
        return math.inf


def _is_degenerate(matches: Matches) -> bool:
    """Whether even all the matches together leave the rotation open."""
    try:
        matches.solve(np.ones(len(matches)))
    except DegenerateError:
        return True
    return False
