"""The Riemannian staircase: descend, bound, and while the bound fails, escape one rank up."""

import time
from dataclasses import dataclass

import numpy as np

from simsync_ros.sync.certificate import TOLERANCE, closes
from simsync_ros.sync.dual import Bound, lower_bound, negative_direction
from simsync_ros.sync.manifold import Point, lift, retract, roundings
from simsync_ros.sync.newton import minimize
from simsync_ros.sync.objective import Objective

_ESCAPE_LENGTHS = 0.5 ** np.arange(20)
# The relaxation counts as solved when its own gap is this share of the gap that remains.
_RELAXATION_SOLVED = 1e-3
# Share of the remaining time that one rank may use, so that some is left to round and polish.
_RANK_TIME_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best poses and the best bound found."""

    point: Point
    bound: float
    cause: str = ""  # why the search ended with a gap; empty if there is none


def climb(objective: Objective, start: Point, max_rank: int, deadline: float) -> Outcome:
    """Search from a point of rank d until the gap closes, or ranks or time run out."""
    best = point = minimize(objective, start, deadline)
    value = 0.0

    def closed() -> bool:
        # Half the tolerance is kept for the rounding of the poses as they are handed out.
        halfway = value - TOLERANCE / 2 * best.cost
        return closes(best.cost, min(halfway, best.cost), objective.resolution(best.scales))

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
        if point.rank >= max_rank:
            return Outcome(best, value, f"the search stopped at rank {point.rank}")
        escaped = _escape(objective, point, bound)
        if escaped is None:
            return Outcome(best, value, "rounding error hides any better bound")
        point = minimize(objective, escaped, now + _RANK_TIME_SHARE * (deadline - now))
    return Outcome(best, value)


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
