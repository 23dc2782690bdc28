"""Checks that turn a malformed array or graph into a named error."""

from typing import Any

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError
from simsync_ros.installation.kernels import njit

Shape = tuple[int | None, ...]
# Largest departure from orthogonality, or from a fixed value, that counts as rounding.
FEASIBILITY_TOLERANCE = 1e-9


def _shaped(name: str, value: Any, shape: Shape, kinds: str, kind_name: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.size and array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {kind_name}, got {array.dtype}")
    if array.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    ):
        expected = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape ({expected}), got {array.shape}")
    return array


def integers(name: str, value: Any, shape: Shape) -> Array:
    """The value as contiguous int64 of the given shape; None stands for any length."""
    return np.asarray(_shaped(name, value, shape, "iu", "integers"), np.int64, order="C")


def reals(name: str, value: Any, shape: Shape) -> Array:
    """The value as contiguous, finite float64 of the given shape."""
    array = np.asarray(_shaped(name, value, shape, "fiub", "real numbers"), float, order="C")
    if not np.isfinite(array).all():
        where = f" in row {np.argwhere(~np.isfinite(array))[0, 0]}" if shape else ""
        raise InputError(f"{name} holds NaN or infinity{where}")
    return array


def non_negative(name: str, value: Any, shape: Shape) -> Array:
    """As `reals`, for weights."""
    array = reals(name, value, shape)
    if array.size and array.min() < 0:
        where = f" in row {array.argmin()}" if shape else ""
        raise InputError(f"{name} must not be negative, got {array.min():g}{where}")
    return array


def edge_list(value: Any) -> Array:
    """Edges (E, 2) between distinct nodes."""
    edges = integers("edges", value, (None, 2))
    if not len(edges):
        raise InputError("the problem has no edges")
    if edges.min() < 0:
        raise InputError(f"edge {edges.argmin() // 2} has node index {edges.min()}, out of range")
    loops = np.flatnonzero(edges[:, 0] == edges[:, 1])
    if len(loops):
        raise InputError(
            f"edge {loops[0]} is a self-edge: it joins node {edges[loops[0], 0]} to itself"
        )
    return edges


def require_connected(edges: Array, usable: Array, unusable_means: str) -> None:
    """Raise unless the usable edges (a mask) join every node to the anchor."""
    if edges.max() > len(edges):
        raise DegenerateError(
            f"edge {edges.argmax() // 2} has node index {edges.max()}: out of range, or the graph "
            f"is disconnected, since {len(edges)} edges connect at most {len(edges) + 1} nodes"
        )
    apart = unreached(edges.compress(usable, axis=0), edges.max() + 1)
    if not len(apart):
        return
    by_any_edge = unreached(edges, edges.max() + 1)
    if len(by_any_edge):
        raise DegenerateError(
            f"the graph is disconnected: no path joins node {by_any_edge[0]} to node 0 "
            "(is a node index out of range?)"
        )
    raise DegenerateError(
        f"the graph is disconnected: every path from node {apart[0]} to node 0 has an edge with "
        + unusable_means
    )


def unreached(edges: Array, count: int) -> Array:
    """The nodes, of `count`, that no path joins to node 0."""
    return np.flatnonzero(
        _lowest_connected(np.ascontiguousarray(edges, np.int64), np.arange(count))
    )


@njit(cache=True, nogil=True)
def _lowest_connected(edges: Array, lowest: Array) -> Array:
    """Union-find, from `lowest` = 0, 1, 2...; SciPy takes longer to build its input."""
    for i, j in edges:
        while lowest[i] != i or lowest[j] != j:
            lowest[i], lowest[j] = lowest[lowest[i]], lowest[lowest[j]]
            i, j = lowest[i], lowest[j]
        lowest[max(i, j)] = min(i, j)
    for node in range(len(lowest)):
        lowest[node] = lowest[lowest[node]]
    return lowest


@njit(cache=True, nogil=True)
def rotation_defects(rotations: Array) -> Array:
    """How far each finite matrix (n, d, d) is from a rotation; at least 1 for a reflection."""
    d, defects = rotations.shape[1], np.zeros(len(rotations))
    for index, m in enumerate(rotations):
        for a in range(d):
            for b in range(a + 1):
                inner = -1.0 if a == b else 0.0
                for k in range(d):
                    inner += m[k, a] * m[k, b]
                defects[index] = max(defects[index], abs(inner)) if inner == inner else np.inf
        determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
        if d == 3:
            determinant *= m[2, 2]
            determinant += m[2, 0] * (m[0, 1] * m[1, 2] - m[0, 2] * m[1, 1])
            determinant += m[2, 1] * (m[0, 2] * m[1, 0] - m[0, 0] * m[1, 2])
        if not determinant > 0:
            defects[index] += 1
    return defects
