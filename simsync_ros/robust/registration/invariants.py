"""Measurements that do not depend on the translation, or on the rotation either.

The difference of two inliers obeys b = s R a, within the sum of their bounds. Its length obeys
|b| = s |a|. TEASER and GMCR both start from these.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.robust.registration.kernels import pair_distances
from simsync_ros.robust.registration.matches import Matches, spread_evenly

_POLL_VOTES = 5000
_POLL_VOTES_PER_MATCH = 10
_MOST_VOTES = 500_000  # all pairs of 1,000 matches
_MOST_SCALES = 100
_PAIR_TESTS_FOR_ALL_SCALES = 20_000_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs (first[k], second[k]) of matches, with what they say about the scale."""

    first: Array
    second: Array
    ratios: Array  # |b| / |a|
    bounds: Array  # of the ratios

    @classmethod
    def of(cls, matches: Matches, most: int) -> Pairs:
        """All pairs or, past `most`, equally many for each match; less those of no length."""
        count = len(matches)
        if count * (count - 1) // 2 <= most:
            first, second = np.nonzero(np.arange(count)[:, None] < np.arange(count))
        else:
            steps = 1 + spread_evenly((count - 1) // 2, max(most // count, 1))
            first = np.tile(np.arange(count), len(steps))
            second = (first + np.repeat(steps, count)) % count
        before = pair_distances(matches.source, first, second)
        usable = before > 1e-12 * before.max(initial=0)
        first, second, before = first[usable], second[usable], before[usable]
        ratios = pair_distances(matches.target, first, second) / before
        return cls(first, second, ratios, (matches.bounds[first] + matches.bounds[second]) / before)

    def __len__(self) -> int:
        return len(self.first)

    def take(self, rows: Array) -> Pairs:
        """Only these pairs."""
        return Pairs(self.first[rows], self.second[rows], self.ratios[rows], self.bounds[rows])

    def differences(self, matches: Matches) -> tuple[Array, Array, Array]:
        """The vectors a and b (K, 3) and their noise bounds (K,)."""
        return (
            matches.source[self.second] - matches.source[self.first],
            matches.target[self.second] - matches.target[self.first],
            matches.bounds[self.second] + matches.bounds[self.first],
        )


def scale_votes(matches: Matches) -> Iterator[tuple[Pairs, int]]:
    """Pairs that vote on the scale, and how many of the leading scales are worth a try.

    Among many matches a poll of the pairs comes first. It settles all but the hard cases.
    """
    count = len(matches)
    poll = max(_POLL_VOTES, _POLL_VOTES_PER_MATCH * count)
    tries = max(min(count, _MOST_SCALES, _PAIR_TESTS_FOR_ALL_SCALES // count**2), 1)
    rounds = [(poll, 1)] if count * (count - 1) // 2 > poll else []
    for votes, scales in [*rounds, (_MOST_VOTES, tries)]:
        if len(pairs := Pairs.of(matches, votes)):
            yield pairs, scales


def best_scales(scales: Array, costs: Array, pairs: Pairs, most: int) -> Iterator[float]:
    """The scale of least cost, then the best ones that are not close to an earlier one.

    The pairs of few inliers are easily outnumbered where the ratios of wrong pairs happen to crowd.
    """
    costs = np.where(scales > 0, costs, np.inf)
    spacing = np.partition(pairs.bounds, len(pairs) // 4)[len(pairs) // 4] / 2
    for _ in range(most):
        best = np.argmin(costs)
        if costs[best] == np.inf:
            return
        yield float(scales[best])
        costs[np.abs(scales - scales[best]) <= spacing] = np.inf


@njit(cache=True, nogil=True)
def consistency_graph(source: Array, target: Array, bounds: Array, scale: float) -> Array:
    """Adjacency (n, n) of the matches whose distances agree at this scale, as inliers' do."""
    count = len(source)
    adjacency = np.empty((count, count), dtype=np.bool_)
    x, y = source.T.copy(), target.T.copy()
    for i in range(count):
        for j in range(count):
            before = (x[0, j] - x[0, i]) ** 2 + (x[1, j] - x[1, i]) ** 2 + (x[2, j] - x[2, i]) ** 2
            after = (y[0, j] - y[0, i]) ** 2 + (y[1, j] - y[1, i]) ** 2 + (y[2, j] - y[2, i]) ** 2
            adjacency[i, j] = abs(np.sqrt(after) - scale * np.sqrt(before)) <= bounds[i] + bounds[j]
    return adjacency
