"""The Riemannian staircase: descend, bound, and while the bound fails, escape one rank up.

A failed bound leaves a direction of negative curvature, along which the point gets one more row.
Each taller point is rounded to poses and polished, and the best poses and the best bound are kept.
"""

import time
from dataclasses import dataclass

import numpy as np

from simsync_ros.sync.search.certificate import TOLERANCE, closes
from simsync_ros.sync.search.dual import Bound, lower_bound, negative_direction
from simsync_ros.sync.search.manifold import Point, lift, retract, roundings
from simsync_ros.sync.search.newton import minimize
from simsync_ros.sync.search.objective import MAX_FACTOR_ENTRIES, Objective

_ESCAPE_LENGTHS = 0.5 ** np.arange(20)
# The relaxation counts as solved when its own gap is this share of the gap that remains.
_RELAXATION_SOLVED = 1e-3
# A rank that lowers the cost by less than this share has stalled.
_PROGRESS, _MAX_STALLS = 1e-9, 2
# Share of the remaining time that one rank may use, so that some is left to round and polish.
_RANK_TIME_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best poses and the best bound found."""

    point: Point
    bound: float
    cause: str = ""  # why the search ended with a gap; empty if there is none


def proves(objective: Objective, point: Point, bound: float) -> bool:
    """Whether a bound certifies a point, with half the tolerance to spare for writing it down."""
    spared = min(bound - TOLERANCE / 2 * point.cost, point.cost)
    return closes(point.cost, spared, objective.resolution(point.scales))


def climb(objective: Objective, start: Point, max_rank: int, deadline: float) -> Outcome:
    """Search from a point of rank d until the gap closes, or ranks or time run out."""
    best = point = minimize(objective, start, deadline)
    value, stalls = 0.0, 0

    def closed() -> bool:
        return proves(objective, best, value)

    while not closed():
        bound = lower_bound(objective, point, search=time.monotonic() < deadline)
        value = max(value, bound.value)
        if not closed() and point.rank > objective.dimension:
            rounded = min(roundings(objective, point), key=lambda each: each.cost)
            polished = minimize(objective, rounded, deadline)
            if polished.cost < best.cost * (1 - TOLERANCE / 10):
                best = polished
                value = max(value, lower_bound(objective, best, search=False).value)
        if closed():
            break
        if (now := time.monotonic()) > deadline:
            return Outcome(best, value, "the time budget ran out")
        if point.cost - value <= _RELAXATION_SOLVED * (best.cost - value):
            return Outcome(best, value, "the relaxation is not tight")
        if point.rank >= max_rank or not _fits_memory(objective, point.rank + 1):
            return Outcome(best, value, f"the search stopped at rank {point.rank}")
        escaped = _escape(objective, point, bound) if stalls < _MAX_STALLS else None
        if escaped is None:
            return Outcome(best, value, "no better bound or poses were found")
        below, point = (
            point,
            minimize(objective, escaped, now + _RANK_TIME_SHARE * (deadline - now)),
        )
        stalls += below.cost - point.cost < _PROGRESS * point.cost
    return Outcome(best, value)


def _fits_memory(objective: Objective, rank: int) -> bool:
    d = objective.dimension
    freedoms = (d + 1) * rank - d * (d + 1) // 2 + 1
    return objective.pattern.first_block[-1] * freedoms**2 <= MAX_FACTOR_ENTRIES


def _escape(objective: Objective, point: Point, bound: Bound) -> Point | None:
    """A cheaper point one rank up, along a direction of negative curvature."""
    direction = negative_direction(bound)
    if direction is None:
        return None
    lifted, step = lift(objective, point, direction)
    step /= np.abs(step[:, : -lifted.rank]).max()
    best = None
    for length in _ESCAPE_LENGTHS:
        moved = retract(objective, lifted, length * step)
        if moved.cost < (best or point).cost:
            best = moved
        elif best is not None:
            break
    return best
