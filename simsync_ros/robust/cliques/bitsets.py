"""The compiled steps of the clique search.

A set of vertices is an array of 64-bit words, and a graph is one such set for each vertex.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit

_ONE = np.uint64(1)


def _population_count(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


_bit_count: Any = intrinsic(_population_count)


@njit(cache=True, nogil=True)
def _lowest(word: np.uint64) -> int:
    return _bit_count(~word & (word - _ONE))


@njit(cache=True, nogil=True)
def _remove(vertices: Array, vertex: int) -> None:
    vertices[vertex >> 6] &= ~(_ONE << np.uint64(vertex & 63))


@njit(cache=True, nogil=True)
def members(vertices: Array) -> Array:
    """The indices in a set, ascending."""
    found, count = np.empty(64 * len(vertices), dtype=np.int64), 0
    for w in range(len(vertices)):
        word = vertices[w]
        while word:
            found[count] = 64 * w + _lowest(word)
            count += 1
            word &= word - _ONE
    return found[:count]


@njit(cache=True, nogil=True)
def peel(adjacency: Array) -> tuple[Array, Array]:
    """The vertices from the innermost core outwards, and their core numbers in that order."""
    count = len(adjacency)
    degrees = np.zeros(count, dtype=np.int32)
    for u in range(count):
        degree = 0
        for v in range(count):
            degree += adjacency[u, v]
        degrees[u] = degree - adjacency[u, u]
    order, cores = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    core = 0
    for place in range(count - 1, -1, -1):
        u, least = 0, degrees[0]
        for v in range(count):
            if degrees[v] < least:
                u, least = v, degrees[v]
        core = max(core, least)
        order[place], cores[place] = u, core
        for v in range(count):
            degrees[v] -= adjacency[u, v]
        degrees[u] = 2 * count + 1
    return order, cores


@njit(cache=True, nogil=True)
def pack(adjacency: Array, vertices: Array) -> Array:
    """The subgraph on these vertices, numbered in their order, without self-loops."""
    count = len(vertices)
    graph = np.zeros((count, (count + 63) // 64), dtype=np.uint64)
    for u in range(count):
        row = adjacency[vertices[u]]
        for v in range(count):
            graph[u, v >> 6] |= np.uint64(row[vertices[v]]) << np.uint64(v & 63)
        _remove(graph[u], u)
    return graph


@njit(cache=True, nogil=True)
def greedy_clique(graph: Array, starts: int) -> Array:
    """The largest of the cliques grown from the first vertices, lowest neighbour first."""
    count, words = graph.shape
    best = np.empty(0, dtype=np.int64)
    for start in range(min(starts, count)):
        clique, size = np.empty(count, dtype=np.int64), 1
        clique[0] = start
        candidates = graph[start].copy()
        for w in range(words):
            while candidates[w]:
                vertex = 64 * w + _lowest(candidates[w])
                clique[size] = vertex
                size += 1
                for x in range(w, words):
                    candidates[x] &= graph[vertex, x]
        if size > len(best):
            best = clique[:size]
    return best


@njit(cache=True, nogil=True)
def reduce(graph: Array, alive: Array, size_to_beat: int) -> bool:
    """Drop vertices that a larger clique can do without. True if there were any.

    Those are the ones with too few neighbours, and those that a non-neighbour can stand in for.
    """
    changed = False
    for u in members(alive):
        degree = 0
        for w in range(len(alive)):
            degree += _bit_count(graph[u, w] & alive[w])
        if degree < size_to_beat or _is_dominated(graph, alive, u):
            _remove(alive, u)
            changed = True
    return changed


@njit(cache=True, nogil=True)
def _is_dominated(graph: Array, alive: Array, u: int) -> bool:
    words = len(alive)
    for w in range(words):
        strangers = alive[w] & ~graph[u, w]
        while strangers:
            v = 64 * w + _lowest(strangers)
            strangers &= strangers - _ONE
            # The last vertices have the fewest neighbours, so a difference shows there first.
            x = words - 1
            while x >= 0 and not graph[u, x] & alive[x] & ~graph[v, x]:
                x -= 1
            if x < 0 and v != u:
                return True
    return False


@njit(cache=True, nogil=True)
def branch(
    graph: Array, candidates: Array, path: Array, best: Array, depth: int, size: int, work: int
) -> tuple[int, int]:
    """Continue a depth-first search for about `work` operations; the new depth and best size.

    `candidates[d]` can extend the clique `path[:d]`. A clique has at most one vertex of each
    colour, so a greedy colouring bounds a branch. A negative depth means that the search is over.
    """
    words = graph.shape[1]
    uncoloured, free = np.empty(words, dtype=np.uint64), np.empty(words, dtype=np.uint64)
    while depth >= 0 and work > 0:
        left = 0
        for w in range(words):
            uncoloured[w] = candidates[depth, w]
            left += _bit_count(uncoloured[w])
        count, colours, vertex = left, 0, 0
        work -= (count + 1) * (words + 4)
        while left and depth + colours + left > size:
            colours += 1
            for w in range(words):
                free[w] = uncoloured[w]
            for w in range(words):
                while free[w]:
                    vertex = 64 * w + _lowest(free[w])
                    uncoloured[w] ^= free[w] & ~(free[w] - _ONE)
                    free[w] &= free[w] - _ONE
                    left -= 1
                    for x in range(w, words):
                        free[x] &= ~graph[vertex, x]
        if depth + colours + left <= size:
            depth -= 1
        elif colours == count:
            size = depth + count
            rest = members(candidates[depth])
            for k in range(size):
                best[k] = path[k] if k < depth else rest[k - depth]
            depth -= 1
        else:
            path[depth] = vertex
            candidates[depth, vertex >> 6] ^= _ONE << np.uint64(vertex & 63)
            for w in range(words):
                candidates[depth + 1, w] = candidates[depth, w] & graph[vertex, w]
            depth += 1
    return depth, size
