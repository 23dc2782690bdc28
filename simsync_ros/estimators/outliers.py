"""The solvers under GNC or ADAPT: the published run, and restarts where that is not enough.

Both methods start from least squares over all matches. For two views, and for a shape with many
outliers, that start is often too far off. Right matches have neighbours that agree with them, so
the restarts take only the matches with the closest neighbours.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Generic

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.estimators.chance import false_alarms
from simsync_ros.estimators.fit import Pose, PoseFit
from simsync_ros.estimators.matches import Matches
from simsync_ros.geometry import DegenerateError
from simsync_ros.robust import Fit
from simsync_ros.robust.noise import checked_bounds
from simsync_ros.robust.restarts import PUBLISHED
from simsync_ros.robust.weighted import WeightedProblem

# A restart has few outliers left to remove, so it can take longer steps.
_RESTART_OPTIONS = {
    "gnc-tls": {"growth": 2.5},
    "gnc-gm": {"growth": 2.5},
    "adapt": {"discount": 0.7},
}
_NEIGHBOURS = 3
_COHERENT_SHARES = (0.5, 0.25)
_ENOUGH_AGREEING_RUNS = 3


def reject_outliers(
    matches: Matches[Pose], noise_bound: float | Array, method: str = "gnc-tls", restarts: int = 8
) -> Fit[PoseFit[Pose]]:
    """The pose of least truncated cost that `method` finds, refitted to its inliers.

    `method` is gnc-tls, gnc-gm or adapt. It runs over all matches, and then up to `restarts` times
    over a part of them. Raises DegenerateError if the inliers leave the pose open, or are no more
    than chance would give.
    """
    if method not in PUBLISHED:
        raise InputError(f"the method must be one of {', '.join(PUBLISHED)}, got {method!r}")
    if restarts < 0:
        raise InputError(f"restarts must not be negative, got {restarts}")
    bounds = checked_bounds(noise_bound, len(matches))
    search = _Search(matches, bounds)
    # Matches that are degenerate as a whole get the solver's own error.
    runs = [search.run(PUBLISHED[method], np.arange(len(matches)))]
    for part in itertools.islice(_parts(matches), restarts):
        best = min(runs, key=search.truncated_cost)
        agreeing = sum(np.array_equal(run.inliers, best.inliers) for run in runs if run.converged)
        if len(best.inliers) == len(matches) or agreeing >= _ENOUGH_AGREEING_RUNS:
            break
        try:
            runs.append(search.run(partial(PUBLISHED[method], **_RESTART_OPTIONS[method]), part))
        except DegenerateError:
            continue
    best = min(runs, key=search.truncated_cost)
    found = len(best.inliers)
    if found < len(matches) and false_alarms(matches, best.estimate, best.inliers) > 1:
        raise DegenerateError(
            f"no consensus: {found} of {len(matches)} matches agree within the noise bound, as "
            "they could by chance"
        )
    matches._require_observable(best.estimate, best.inliers, bounds)
    if not best.converged:
        # The search passes over inliers that leave the pose open; the caller should hear of it.
        matches.solve(np.isin(np.arange(len(matches)), best.inliers))
    return replace(best, iterations=search.solves)


class _Search(Generic[Pose]):
    """Runs of a method in which each solve starts from the one before."""

    def __init__(self, matches: Matches[Pose], bounds: Array) -> None:
        self._matches, self._bounds = matches, bounds
        self._latest: PoseFit[Pose] | None = None
        self.solves = 0

    def run(self, method: Callable[..., Fit[Any]], part: Array) -> Fit[PoseFit[Pose]]:
        """The method over the matches with these indices, then refits to the inliers among all."""
        matches, count = self._matches, len(self._matches)
        rough = method(
            lambda weights: self._solve(np.bincount(part, weights, count)),
            lambda fit: matches.residuals(fit)[part],
            len(part),
            self._bounds[part],
            minimum=matches.minimum_matches,
        )
        problem = WeightedProblem(
            lambda weights: self._solve(weights / matches._gains(problem.estimate) ** 2),
            matches._errors,
            count,
            self._bounds,
            minimum=matches.minimum_matches,
            initial=rough.estimate,
        )
        return problem.result(problem.settle())

    def truncated_cost(self, run: Fit[PoseFit[Pose]]) -> float:
        return float(np.sum(np.minimum(self._matches._errors(run.estimate) / self._bounds, 1) ** 2))

    def _solve(self, weights: Array) -> PoseFit[Pose]:
        self.solves += 1
        self._latest = self._matches.solve(weights, self._latest)
        return self._latest


def _parts(matches: Matches[Pose]) -> Iterator[Array]:
    """The matches with the closest neighbours, and then random halves of them without end."""
    positions = matches._positions()
    reach = KDTree(positions).query(positions, _NEIGHBOURS + 1)[0][:, -1]
    order = np.argsort(reach, kind="stable")
    least = 2 * matches.minimum_matches
    for share in _COHERENT_SHARES:
        yield order[: max(int(share * len(order)), least)]
    pool = order[: max(int(_COHERENT_SHARES[0] * len(order)), 2 * least)]
    rng = np.random.default_rng(0)
    while True:
        yield rng.permutation(pool)[: max(len(pool) // 2, matches.minimum_matches)]
