"""Exact maximum clique with a time budget.

Greedy cliques give a lower bound, reductions drop the vertices that cannot improve on it, and
branch and bound on bit sets settles the rest. On the graphs of registration, sparse with many
outliers and nearly complete with few, the first two steps usually leave nothing to search.
"""

import math
import time
from dataclasses import dataclass
from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.robust.cliques import bitsets

_GREEDY_STARTS = 64
_LARGE_CLIQUE = 30
_WORK_BETWEEN_CLOCK_READINGS = 2_000_000  # operations on words, a few milliseconds


@dataclass(frozen=True, eq=False)
class Clique:
    """Mutually adjacent vertices."""

    vertices: Array  # sorted indices
    timed_out: bool  # the budget ended the search, so a larger clique may exist


def maximum_clique(adjacency: Array, time_budget: float = 10.0) -> Clique:
    """A largest clique of a symmetric boolean matrix (n, n), whose diagonal is ignored.

    After `time_budget` seconds, the largest found so far.
    """
    adjacency = np.asarray(adjacency, dtype=bool)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise InputError(f"an adjacency matrix must be square, got shape {adjacency.shape}")
    if not np.array_equal(adjacency, adjacency.T):
        raise InputError("an adjacency matrix must be symmetric")
    seconds = _checked_budget(time_budget)
    _compile()
    return _search(adjacency, time.monotonic() + seconds)


class CliqueBudget:
    """Shares one time budget among several searches, and records whether it cut any work short.

    The clock starts with the first search, so that compiling the steps before it is not counted.
    """

    # No single search may use up the time of the later ones, whose graphs are often easier.
    _SHARE = 0.2

    def __init__(self, seconds: float) -> None:
        self._seconds = _checked_budget(seconds)
        self._deadline = math.inf
        self.timed_out = False

    def search(self, adjacency: Array) -> Array:
        """The vertices of the largest clique that the time allows, in a symmetric matrix.

        A large clique that holds most of the vertices still in question is taken as it is. A
        larger one would lead to the same transform, and is at its hardest to find just then.
        """
        _compile()
        now = time.monotonic()
        self._deadline = min(self._deadline, now + self._seconds)
        deadline = min(self._deadline, now + self._SHARE * self._seconds)
        clique = _search(adjacency, deadline, accept_majority=True)
        self.timed_out |= clique.timed_out
        return clique.vertices

    def is_spent(self) -> bool:
        """Whether to start no further search. Asking is taken to mean that there is one."""
        spent = time.monotonic() >= self._deadline
        self.timed_out |= spent
        return spent


def _checked_budget(seconds: float) -> float:
    if not seconds >= 0:
        raise InputError(f"the time budget must be 0 seconds or more, got {seconds}")
    return seconds


@cache
def _compile() -> None:
    """Search a pentagon, which needs every step, so that no budget is spent on compiling."""
    ring = np.roll(np.eye(5, dtype=bool), 1, axis=0)
    _search(ring | ring.T, math.inf)


def _search(adjacency: Array, deadline: float, accept_majority: bool = False) -> Clique:
    if not len(adjacency):
        return Clique(np.zeros(0, dtype=int), timed_out=False)
    adjacency = np.ascontiguousarray(adjacency)
    order, cores = bitsets.peel(adjacency)
    graph = bitsets.pack(adjacency, order)
    best = order[bitsets.greedy_clique(graph, _GREEDY_STARTS)]

    alive = _first_bits(int(np.count_nonzero(cores >= len(best))), graph.shape[1])
    while bitsets.reduce(graph, alive, len(best)) and time.monotonic() < deadline:
        pass
    remaining = order[bitsets.members(alive)]
    majority = len(best) >= _LARGE_CLIQUE and 2 * len(best) > len(remaining)
    if len(remaining) <= len(best) or (accept_majority and majority):
        return Clique(np.sort(best), timed_out=False)

    larger, finished = _branch_and_bound(bitsets.pack(adjacency, remaining), len(best), deadline)
    return Clique(np.sort(remaining[larger] if len(larger) else best), timed_out=not finished)


def _branch_and_bound(graph: Array, size_to_beat: int, deadline: float) -> tuple[Array, bool]:
    count, words = graph.shape
    candidates = np.zeros((count + 1, words), dtype=np.uint64)
    candidates[0] = _first_bits(count, words)
    path, best = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64)
    depth, size = 0, size_to_beat
    while True:
        depth, size = bitsets.branch(
            graph, candidates, path, best, depth, size, _WORK_BETWEEN_CLOCK_READINGS
        )
        if depth < 0 or time.monotonic() >= deadline:
            return best[: size if size > size_to_beat else 0], depth < 0


def _first_bits(count: int, words: int) -> Array:
    return np.packbits(np.arange(64 * words) < count, bitorder="little").view(np.uint64)
