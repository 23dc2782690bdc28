"""Graduated non-convexity over any weighted solver (Yang, Antonante, Tzoumas, Carlone, 2020)."""

import math
from collections.abc import Callable

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.robust.reweighting.weighted import Estimate, Fit, WeightedProblem

_MAX_STEPS = 1000


def gnc(
    solve: Callable[[Array], Estimate],
    residuals: Callable[[Estimate], Array],
    count: int,
    noise_bound: float | Array,
    *,
    loss: str = "tls",
    minimum: int = 1,
    trusted: Array | None = None,
    initial: Estimate | None = None,
    growth: float = 1.4,
) -> Fit[Estimate]:
    """Minimise truncated least squares (`tls`) or Geman-McClure (`gm`) from a convex start.

    `solve(weights)` minimises sum w r^2 over `count` measurements, for weights in [0, 1] of which
    at least `minimum` are positive. `residuals(estimate)` gives every r, not squared. Measurements
    in `trusted` are never rejected. `initial` replaces the first, unweighted solve. The control
    parameter changes by the factor `growth` at each step.

    A DegenerateError from the first solve passes through; a later one ends the run unconverged.
    """
    if loss not in _SCHEDULES:
        raise InputError(f"the loss must be tls or gm, got {loss!r}")
    if not 1 < growth < math.inf:
        raise InputError(f"the growth must be above 1, got {growth}")
    problem = WeightedProblem(
        solve, residuals, count, noise_bound, minimum=minimum, trusted=trusted, initial=initial
    )
    if initial is None and loss == "tls" and problem.squares.max() <= 1:
        return problem.result(converged=True)
    return problem.result(_SCHEDULES[loss](problem, growth))


def tls_weights(squares: Array, mu: float) -> Array:
    """Equation (14), for squared residuals in units of their bounds."""
    weights = np.sqrt(mu * (mu + 1) / np.maximum(squares, mu / (mu + 2))) - mu
    return np.minimum(np.maximum(weights, 0), 1)


def gm_weights(squares: Array, mu: float) -> Array:
    """Equation (12), for squared residuals in units of their bounds."""
    return (mu / (squares + mu)) ** 2


def _graduate_tls(problem: WeightedProblem[Estimate], growth: float) -> bool:
    mu = 1 / max(2 * problem.squares.max() - 1, 1)
    for _ in range(_MAX_STEPS):
        weights = tls_weights(problem.squares, mu)
        # Once nothing beyond its bound has weight, later steps would only raise the rest to 1.
        if not weights[problem.squares > 1].any():
            return problem.settle()
        if not problem.refit(weights):
            return False
        mu *= growth
    return False


def _graduate_gm(problem: WeightedProblem[Estimate], growth: float) -> bool:
    mu = max(2 * problem.squares.max(), 1)
    for _ in range(_MAX_STEPS):
        if not problem.refit(gm_weights(problem.squares, mu)):
            return False
        if mu == 1:
            return True
        mu = max(mu / growth, 1)
    return False


_SCHEDULES = {"tls": _graduate_tls, "gm": _graduate_gm}
