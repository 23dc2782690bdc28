"""Registration of matched points despite outliers: one call for every method."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.consensus import log_false_alarms
from simsync_ros.robust.matches import MINIMAL_MATCHES, Matches
from simsync_ros.robust.restarts import propose_by_reweighting
from simsync_ros.robust.weighted import Fit, WeightedProblem

METHODS = ("gnc-tls", "gnc-gm", "adapt")

# Expected numbers of equally good chance fits: to accept a consensus, and to look no further.
_ACCEPTABLE = math.log(0.01)
_DECISIVE = math.log(1e-9)


@dataclass(frozen=True, eq=False)
class Registration:
    """The outcome of `register`. There is a transform exactly when the status is `ok`."""

    transform: Sim3 | None
    inliers: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    status: Literal["ok", "no-consensus", "degenerate"] = "ok"


def register(
    source: Array,
    target: Array,
    noise_bound: float | Array,
    method: str = "gnc-tls",
    fixed_scale: bool = False,
) -> Registration:
    """Find the `target_from_source` that the inliers among rows of two (n, 3) arrays agree on."""
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, got {method!r}")
    matches = Matches.checked(source, target, noise_bound, fixed_scale)
    if len(matches) < MINIMAL_MATCHES:
        return Registration(None, status="degenerate")
    best, least = None, _ACCEPTABLE
    for candidate in propose_by_reweighting(method, matches):
        fit = _polish(matches, candidate)
        alarms = log_false_alarms(matches, fit.estimate, fit.inliers)
        if alarms < least:
            best, least = fit, alarms
        if least < _DECISIVE:
            break
    if best is None:
        return Registration(None, status="no-consensus")
    return Registration(best.estimate, best.inliers)


def _polish(matches: Matches, candidate: Sim3) -> Fit[Sim3]:
    problem = WeightedProblem(
        matches.solve, matches.residuals, len(matches), matches.bounds, initial=candidate
    )
    return problem.result(problem.settle())
