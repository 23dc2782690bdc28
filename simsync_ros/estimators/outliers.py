"""The solvers under GNC or ADAPT: the published run, and restarts where that is not enough.

Both methods start from least squares over all matches. For two views, and for a shape with many
outliers, that start is often too far off. Right matches have neighbours that agree with them, so
the restarts take only the matches with the closest neighbours.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeAlias

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.estimators.chance import false_alarms
from simsync_ros.estimators.fit import Pose, PoseFit
from simsync_ros.estimators.matches import Matches
from simsync_ros.geometry import DegenerateError
from simsync_ros.robust import Fit
from simsync_ros.robust.registration.restarts import PUBLISHED
from simsync_ros.robust.reweighting.noise import checked_bounds
from simsync_ros.robust.reweighting.weighted import WeightedProblem

_Solver: TypeAlias = Callable[[Array, PoseFit[Pose] | None], PoseFit[Pose]]

# A restart has few outliers left to remove, so it can take longer steps.
_RESTART_OPTIONS = {
    "gnc-tls": {"growth": 2.5},
    "gnc-gm": {"growth": 2.5},
    "adapt": {"discount": 0.7},
}
_COHERENT_SHARES = (0.5, 0.25)
_ENOUGH_AGREEING_RUNS = 3
_RIVAL_REACH = 4.0  # noise bounds


def reject_outliers(
    matches: Matches[Pose], noise_bound: float | Array, method: str = "gnc-tls", restarts: int = 8
) -> Fit[PoseFit[Pose]]:
    """The pose of least truncated cost that `method` finds, refitted to its inliers.

    `method` is gnc-tls, gnc-gm or adapt. It runs over all matches, and then up to `restarts` times
    over a part of them. Raises DegenerateError if the inliers leave the pose open, or are no more
    than chance would give.

    `noise_bound` is the largest error of a right match, one number or one for each. For two views
    it is Sampson's distance in radians, and a match behind a camera is an outlier. Their restarts
    divide the epipolar error by its slope, which removes its bias towards forward motion.
    `restarts=0` is the published method. The same input gives the same result.
    """
    if method not in PUBLISHED:
        raise InputError(f"the method must be one of {', '.join(PUBLISHED)}, got {method!r}")
    if restarts < 0:
        raise InputError(f"restarts must not be negative, got {restarts}")
    bounds = checked_bounds(noise_bound, len(matches))
    search = _Search(matches, bounds, method)
    for part in itertools.islice(_parts(matches), restarts):
        if search.is_settled():
            break
        search.restart(part)
    if restarts:
        search.challenge()
    best = search.best()
    found = len(best.inliers)
    if found < len(matches) and false_alarms(matches, best.estimate, best.inliers) > 1:
        raise DegenerateError(
            f"no consensus: {found} of {len(matches)} matches agree within the noise bound, as "
            "they could by chance"
        )
    matches._require_observable(best.estimate, best.inliers, bounds)
    if not best.converged:
        # Its estimate may be a mere guess, and inliers that leave the pose open need their error.
        weights = np.isin(np.arange(len(matches)), best.inliers) * (bounds.min() / bounds) ** 2
        best = replace(best, estimate=matches.solve(weights / matches._gains(best.estimate) ** 2))
    return replace(best, iterations=search.solves)


class _Search(Generic[Pose]):
    """Runs of a method, beginning with the published one. Each solve starts from the one before."""

    def __init__(self, matches: Matches[Pose], bounds: Array, method: str) -> None:
        self._matches, self._bounds = matches, bounds
        self._restarted = partial(PUBLISHED[method], **_RESTART_OPTIONS[method])
        self._latest: PoseFit[Pose] | None = None
        self.solves = 0
        # Matches that are degenerate as a whole get the solver's own error.
        everything = np.arange(len(matches))
        self._runs = [self._run(PUBLISHED[method], everything, matches.solve, matches.residuals)]

    def restart(self, part: Array) -> None:
        """Add a run over the matches with these indices, unless they are degenerate."""
        matches = self._matches
        with suppress(DegenerateError):
            self._runs.append(self._run(self._restarted, part, matches._guess, matches._errors))

    def challenge(self) -> None:
        """Add a run over the matches that come near the best pose's rival, if it has one."""
        best, matches = self.best(), self._matches
        if len(best.inliers) < matches.minimum_matches:
            return
        if (rival := matches._rival(best.estimate, best.inliers)) is not None:
            errors = matches._errors(replace(best.estimate, pose=rival))
            self.restart(np.flatnonzero(errors <= _RIVAL_REACH * self._bounds))

    def best(self) -> Fit[PoseFit[Pose]]:
        return min(self._runs, key=self._truncated_cost)

    def is_settled(self) -> bool:
        """Whether the best run rejects nothing, or enough others found the same inliers."""
        inliers = self.best().inliers
        agreeing = sum(run.converged and np.array_equal(run.inliers, inliers) for run in self._runs)
        return len(inliers) == len(self._matches) or agreeing >= _ENOUGH_AGREEING_RUNS

    def _run(
        self,
        method: Callable[..., Fit[Any]],
        part: Array,
        solve: _Solver[Pose],
        residuals: Callable[[PoseFit[Pose]], Array],
    ) -> Fit[PoseFit[Pose]]:
        """The method over the matches with these indices, then refits to the inliers among all."""
        matches, count = self._matches, len(self._matches)
        rough = method(
            lambda weights: self._step(solve, np.bincount(part, weights, count)),
            lambda fit: residuals(fit)[part],
            len(part),
            self._bounds[part],
            minimum=matches.minimum_matches,
        )
        problem = WeightedProblem(
            lambda weights: self._step(
                matches.solve, weights / matches._gains(problem.estimate) ** 2
            ),
            matches._errors,
            count,
            self._bounds,
            minimum=matches.minimum_matches,
            initial=rough.estimate,
        )
        return problem.result(problem.settle())

    def _truncated_cost(self, run: Fit[PoseFit[Pose]]) -> float:
        return float(np.sum(np.minimum(self._matches._errors(run.estimate) / self._bounds, 1) ** 2))

    def _step(self, solve: _Solver[Pose], weights: Array) -> PoseFit[Pose]:
        self.solves += 1
        self._latest = solve(weights, self._latest)
        return self._latest


def _parts(matches: Matches[Pose]) -> Iterator[Array]:
    """The matches with the closest neighbours, and then random halves of them without end."""
    order = np.argsort(matches._isolation(), kind="stable")
    least = 2 * matches.minimum_matches
    for share in _COHERENT_SHARES:
        yield order[: max(int(share * len(order)), least)]
    pool = order[: max(int(_COHERENT_SHARES[0] * len(order)), 2 * least)]
    rng = np.random.default_rng(0)
    while True:
        yield rng.permutation(pool)[: max(len(pool) // 2, matches.minimum_matches)]
