"""Global minimisation of a quadratic cost on a manifold: relax, round, polish, bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.estimators.relaxation import Bound, Relaxation
from simsync_ros.geometry import DegenerateError

# The tolerances are relative to a cost matrix of unit trace.
_RANK_ONE = 1e-3
_EXTRA_STARTS = 12
_NEWTON_STEPS = 50
_HALVINGS = 12
_MAX_STEP = 0.5
_FLAT = 1e-12
_CONVERGED = 1e-22
_COST_ROUNDING = 1e-15
_TIE = 1e-13
_SAME_POINT = 1e-3
_CLOSED_GAP = 1e-7
_CLEAR_SEPARATION = 100.0
# Noise-free matches cost nothing, and a gap relative to nothing would be all rounding error.
_NEGLIGIBLE_COST = 1e-6


@dataclass(frozen=True)
class Manifold:
    """A set of vectors x, described for the relaxation and for the local search.

    `equations` and `blocks` are those of Relaxation. `project` takes any vector to a feasible one.
    The exponentials of the combinations of `generators` (g, n, n) move a feasible x to all others.
    """

    equations: Callable[[Array], Array]
    blocks: tuple[int, ...]
    project: Callable[[Array], Array]
    generators: Array
    dimension: int

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.equations, self.blocks)


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best x found, and a bound for the cost matrix divided by its trace, `size`."""

    blocks: tuple[int, ...]
    point: Array
    bound: Bound
    size: float


def minimize(
    manifold: Manifold, cost: Array, radius: float, start: Minimum | None, ambiguity: str
) -> Minimum:
    """The x of least x' C x. The caller knows that a minimiser has |x| <= radius.

    `start` is the minimum of a similar cost. Its point and multipliers, once adjusted, often prove
    the new minimum, and then no SDP is solved.

    Raises DegenerateError with the message `ambiguity` if the minimum is flat, or found twice.
    """
    size = float(np.trace(cost))
    if not size > 0:
        raise DegenerateError(ambiguity)
    cost, relaxation = cost / size, manifold.relaxation
    if start is not None:
        if start.blocks != manifold.blocks:
            raise InputError("the start is the fit of another kind of problem")
        point = _descend(manifold, cost, start.point)
        multipliers = relaxation.refined(cost, start.bound.multipliers, point)
        bound = relaxation.bound(cost, multipliers, radius)
        if _proves_sole_minimum(bound, float(point @ cost @ point)):
            return Minimum(manifold.blocks, point, bound, size)

    moments, multipliers = relaxation.solve(cost)
    minima = [_descend(manifold, cost, manifold.project(guess)) for guess in _starts(moments)]
    best, *others = sorted(minima, key=lambda point: point @ cost @ point)
    if _is_flat(manifold, cost, best) or any(_ties(manifold, cost, best, x) for x in others):
        raise DegenerateError(ambiguity)
    bounds = [
        relaxation.bound(cost, choice, radius)
        for choice in (multipliers, relaxation.refined(cost, multipliers, best))
    ]
    return Minimum(manifold.blocks, best, max(bounds, key=lambda bound: bound.value), size)


def suboptimality(cost: float, lower_bound: float) -> float:
    """The gap relative to the cost, both for a cost matrix of unit trace."""
    # A bound above the cost can only come from lost digits, and must not pass for a closed gap.
    return float(abs(cost - lower_bound) / (abs(cost) + _NEGLIGIBLE_COST))


def _proves_sole_minimum(bound: Bound, cost: float) -> bool:
    tight = suboptimality(cost, bound.value) <= _CLOSED_GAP
    return tight and bound.separation > max(_FLAT, _CLEAR_SEPARATION * abs(cost - bound.value))


def _starts(moments: list[Array]) -> Array:
    """The leading eigenvectors and, unless the rank is one, draws with these second moments."""
    spectra = [np.linalg.eigh(block) for block in moments]
    factors = [vectors * np.sqrt(np.abs(values)) for values, vectors in spectra]
    leading = np.concatenate([factor[:, -1] for factor in factors])
    if all(values[-2] <= _RANK_ONE * values[-1] for values, _ in spectra):
        return leading[None]
    draws = np.random.default_rng(0).normal(size=(_EXTRA_STARTS, len(leading)))
    return np.vstack([leading, draws @ scipy.linalg.block_diag(*factors).T])


def _descend(manifold: Manifold, cost: Array, point: Array) -> Array:
    """Newton's method along the generators, with negative curvature turned positive."""
    generators = manifold.generators
    for _ in range(_NEWTON_STEPS):
        pull, tangents = cost @ point, generators @ point
        gradient = tangents @ pull
        bending = (pull @ generators) @ tangents.T
        curvatures, axes = np.linalg.eigh(tangents @ cost @ tangents.T + (bending + bending.T) / 2)
        # More generators than dimensions leave directions in which the point stays put.
        kept = np.argsort(-np.abs(curvatures))[: manifold.dimension]
        step = -axes[:, kept] @ (gradient @ axes[:, kept] / (np.abs(curvatures[kept]) + _FLAT))
        if -gradient @ step < _CONVERGED:
            break
        step *= min(1.0, _MAX_STEP / np.linalg.norm(step))
        for halvings in range(_HALVINGS):
            moved = scipy.linalg.expm(np.tensordot(step / 2**halvings, generators, 1)) @ point
            if moved @ cost @ moved <= point @ pull + _COST_ROUNDING:
                point = moved
                break
        else:
            break
    return manifold.project(point)


def _is_flat(manifold: Manifold, cost: Array, point: Array) -> bool:
    tangents = manifold.generators @ point
    return bool(np.linalg.eigvalsh(tangents @ cost @ tangents.T)[-manifold.dimension] < _FLAT)


def _ties(manifold: Manifold, cost: Array, best: Array, other: Array) -> bool:
    """Whether another point costs as little. The sign of a block does not make it another."""
    distance = max(
        min(np.linalg.norm(best[block] - sign * other[block]) for sign in (1, -1))
        for block in manifold.relaxation.blocks
    )
    return bool(distance > _SAME_POINT and other @ cost @ other - best @ cost @ best < _TIE)
