"""Exact robust estimates of one number, by a sweep over the intervals `value +- bound`.

Between two neighbouring interval ends the set of inliers is constant, so there are fewer than 2n
sets to compare, and running sums give the cost of each.
"""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit


@dataclass(frozen=True, eq=False)
class Sweep:
    """One entry for each interval's opening and closing, from left to right."""

    positions: Array
    counts: Array  # intervals open from here on
    means: Array  # of their values, weighted by 1 / bound^2
    costs: Array  # their squared residuals at that mean, in bounds, plus 1 for each other value


def sweep(values: Array, bounds: Array) -> Sweep:
    """Every set of inliers that some estimate has."""
    ends = np.concatenate([values - bounds, values + bounds])
    count = len(values)
    order = _merge(ends, np.argsort(ends[:count]), np.argsort(ends[count:]) + count)
    return Sweep(ends[order], *_accumulate(values, bounds, order))


def truncated_least_squares(values: Array, bounds: Array) -> float:
    """The x with the least sum of min((x - value)^2 / bound^2, 1): TEASER's adaptive voting."""
    sets = sweep(values, bounds)
    return float(sets.means[np.argmin(sets.costs)])


@njit(cache=True, nogil=True)
def _merge(ends: Array, opening: Array, closing: Array) -> Array:
    """Both orders as one. Openings win ties, because intervals that touch do overlap."""
    order, opened = np.empty(len(ends), dtype=np.int64), 0
    for place in range(len(ends)):
        closed = place - opened
        if opened < len(opening) and ends[opening[opened]] <= ends[closing[closed]]:
            order[place] = opening[opened]
            opened += 1
        else:
            order[place] = closing[closed]
    return order


@njit(cache=True, nogil=True)
def _accumulate(values: Array, bounds: Array, order: Array) -> tuple[Array, Array, Array]:
    """Welford's updates: plain sums of squares would cancel once bounds are 1e-8 of the values."""
    total = len(values)
    counts = np.empty(len(order), dtype=np.int32)
    means, costs = np.empty(len(order)), np.empty(len(order))
    count, weight, mean, squares = 0, 0.0, 0.0, 0.0
    for place in range(len(order)):
        sign = 1 if order[place] < total else -1
        k = order[place] if sign > 0 else order[place] - total
        change = sign / bounds[k] ** 2
        count += sign
        weight += change
        if count == 0 or weight <= 0:
            weight, squares = 0.0, 0.0
        elif weight == change:
            mean = values[k]
        else:
            offset = values[k] - mean
            mean += offset * change / weight
            squares = max(squares + change * offset * (values[k] - mean), 0.0)
        counts[place], means[place], costs[place] = count, mean, squares + total - count
    return counts, means, costs
