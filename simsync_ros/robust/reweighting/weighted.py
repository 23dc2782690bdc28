"""What GNC and ADAPT share: a weighted least-squares problem, seen in units of its bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.alignment import DegenerateError
from simsync_ros.robust.reweighting.noise import checked_bounds

Estimate = TypeVar("Estimate")

_MAX_REFITS = 30


@dataclass(frozen=True, eq=False)
class Fit(Generic[Estimate]):
    """An estimate and the measurements that it explains."""

    estimate: Estimate
    inliers: Array  # sorted indices: within their bound, or trusted
    iterations: int  # calls of the solver
    converged: bool  # False if the measurements or the iterations ran out first


class WeightedProblem(Generic[Estimate]):
    """One run's view of a solver: it holds the latest estimate and its squared residuals.

    `squares` is 1 at a measurement's bound, and 0 for a trusted one, which so is never rejected.
    """

    def __init__(
        self,
        solve: Callable[[Array], Estimate],
        residuals: Callable[[Estimate], Array],
        count: int,
        noise_bound: float | Array,
        *,
        minimum: int = 1,
        trusted: Array | None = None,
        initial: Estimate | None = None,
    ) -> None:
        if count < max(minimum, 1):
            raise DegenerateError(f"the solver needs {max(minimum, 1)} measurements, got {count}")
        self._solve, self._residuals, self._minimum = solve, residuals, minimum
        self._bounds = checked_bounds(noise_bound, count)
        self._precisions = (self._bounds.min() / self._bounds) ** 2
        self._trusted = None if trusted is None else selection(trusted, count)
        self.solves = int(initial is None)
        self._adopt(solve(self._precisions.copy()) if initial is None else initial)

    def refit(self, weights: Array) -> bool:
        """Solve with weights in [0, 1]. False, and no change, if they leave the estimate open."""
        if np.count_nonzero(weights) < self._minimum:
            return False
        self.solves += 1
        try:
            estimate = self._solve(weights * self._precisions)
        except DegenerateError:
            return False
        self._adopt(estimate)
        return True

    def settle(self) -> bool:
        """Refit to the inliers until they stay the same; each step lowers the truncated cost."""
        for _ in range(_MAX_REFITS):
            inliers = self.squares <= 1
            if not self.refit(inliers):
                return False
            if np.array_equal(inliers, self.squares <= 1):
                return True
        return False

    def result(self, converged: bool) -> Fit[Estimate]:
        """The latest estimate with its inliers."""
        return Fit(self.estimate, np.flatnonzero(self.squares <= 1), self.solves, converged)

    def _adopt(self, estimate: Estimate) -> None:
        residuals = np.asarray(self._residuals(estimate))
        if residuals.shape != self._bounds.shape:
            raise InputError(f"expected {len(self._bounds)} residuals, got shape {residuals.shape}")
        squares = (residuals / self._bounds) ** 2
        if not np.isfinite(squares.max()):
            raise InputError("the residuals hold NaN or infinity")
        if self._trusted is not None:
            squares[self._trusted] = 0
        self.estimate, self.squares = estimate, squares


def selection(chosen: Array, count: int) -> Array:
    """A mask (count,) from indices or from a mask."""
    chosen = np.asarray(chosen)
    mask = np.zeros(count, dtype=bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError as error:
        raise InputError(f"not a selection among {count} measurements: {error}") from error
    return mask
