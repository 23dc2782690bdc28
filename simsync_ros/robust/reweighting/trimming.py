"""Adaptive trimming and its suboptimality bound (Tzoumas, Antonante, Carlone, 2019)."""

import math
from collections.abc import Callable

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.robust.reweighting.noise import checked_bounds
from simsync_ros.robust.reweighting.weighted import Estimate, Fit, WeightedProblem, selection

# The paper rejects up to 10 more of the Bunny's 453 matches at each step.
_SMALLEST_GROUP = 10
_GROUP_SHARE = 0.02


def adapt(
    solve: Callable[[Array], Estimate],
    residuals: Callable[[Estimate], Array],
    count: int,
    noise_bound: float | Array,
    *,
    minimum: int = 1,
    trusted: Array | None = None,
    initial: Estimate | None = None,
    discount: float = 0.99,
    group: int | None = None,
) -> Fit[Estimate]:
    """Trim the largest residuals under a falling threshold, looking at all of them each time.

    The arguments are those of `gnc`. Each step multiplies the threshold on squared residuals by
    `discount` and allows `group` more rejections. Where Algorithm 1 stops once the cost changes
    by less than a tuned amount, this stops once all that is kept lies within its noise bound.
    """
    if not 0 < discount < 1:
        raise InputError(f"the discount must lie between 0 and 1, got {discount}")
    if group is None:
        group = max(_SMALLEST_GROUP, int(_GROUP_SHARE * count))
    if group < 1:
        raise InputError(f"the group must be at least 1, got {group}")
    problem = WeightedProblem(
        solve, residuals, count, noise_bound, minimum=minimum, trusted=trusted, initial=initial
    )
    kept = np.ones(count, dtype=bool)
    threshold, allowed, most = math.inf, 0, count - max(minimum, 1)
    while (worst := problem.squares[kept].max()) > 1:
        threshold = max(discount * min(threshold, worst), 1)
        allowed = min(allowed + group, most)
        rejected = np.flatnonzero(problem.squares > threshold)
        exhausted = allowed == most and (len(rejected) > most or threshold == 1)
        if len(rejected) > allowed:
            rejected = rejected[np.argsort(-problem.squares[rejected], kind="stable")[:allowed]]
        kept = ~selection(rejected, count)
        if not problem.refit(kept):
            return problem.result(converged=False)
        if exhausted:
            break
    return problem.result(problem.settle())


def rejection_bound(
    solve: Callable[[Array], Estimate],
    residuals: Callable[[Estimate], Array],
    count: int,
    inliers: Array,
    noise_bound: float | Array = 1.0,
) -> float:
    """How far any method's choice of inliers can be from the best of its size (Theorem 6).

    With r(O) the least-squares cost once O is rejected and r* the least such cost over sets as
    large as O, (r(O) - r*) / (r({}) - r*) is at most the result, r(O) / (r({}) - r(O)). It holds
    if `solve` is globally optimal. Only the ratios between noise bounds matter.
    """
    kept = selection(inliers, count)
    if kept.all():
        return 0.0
    bounds = checked_bounds(noise_bound, count)
    precisions = (bounds.min() / bounds) ** 2
    trimmed, whole = (
        float(weights @ residuals(solve(weights)) ** 2)
        for weights in (precisions * kept, precisions)
    )
    return trimmed / (whole - trimmed) if whole > trimmed else math.inf
