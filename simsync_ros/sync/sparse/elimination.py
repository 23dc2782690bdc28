"""Symbolic analysis for the block Cholesky factorisation: ordering, fill and supernodes.

It works on the graph of blocks, so one analysis serves every block size: the Laplacian, the
Hessian at each rank, and the certificate's matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.installation.kernels import njit

# A supernode may store this share of zeros, or a few blocks of them, to save calls to BLAS.
_PADDING_SHARE = 0.1
_PADDING_BLOCKS = 6
# Up to this many blocks, finding an order takes longer than it saves.
_UNORDERED = 40


class Pattern(NamedTuple):
    """Where the blocks of a factor L lie. Rows and columns count blocks in elimination order."""

    position: Array  # (n,) the column of each node
    pairs: Array  # (E, 2) row and column of each off-diagonal input block; -1 if left out
    owner: Array  # (n,) the supernode of each column
    first_column: Array  # (S + 1,)
    first_row: Array  # (S + 1,) into `rows`
    rows: Array  # ascending within a supernode, beginning with its own columns
    first_block: Array  # (S + 1,) where each supernode's dense panel begins


def analyse(count: int, pairs: Array, most_blocks: int = 2**62) -> Pattern:
    """The pattern of a matrix of `count` diagonal blocks, coupled at `pairs` (E, 2).

    Pairs may repeat, in either order. A pair with a negative index is left out. A factor of more
    than `most_blocks` is refused before any memory is taken for it.
    """
    pairs = np.ascontiguousarray(pairs, np.int64)
    starts, neighbours = _adjacency(count, pairs)
    position = _minimum_degree(starts, neighbours) if count > _UNORDERED else np.arange(count)
    position = _postorder(_elimination_tree(starts, neighbours, position))[position]
    parent = _elimination_tree(starts, neighbours, position)
    fill_starts, fill = _fill(starts, neighbours, position, parent, most_blocks)
    if fill_starts[-1] > most_blocks:
        raise InputError(
            f"the graph is too large or too densely connected: its Cholesky factor has "
            f"{fill_starts[-1]} blocks, past the limit of {most_blocks}"
        )
    first_column = _supernodes(parent, np.diff(fill_starts))

    widths = np.diff(first_column)
    heights = widths + np.diff(fill_starts)[first_column[1:] - 1]
    first_row = np.concatenate([[0], np.cumsum(heights)])
    return Pattern(
        position,
        np.append(position, -1).take(np.maximum(pairs, -1)),
        np.repeat(np.arange(len(widths)), widths),
        first_column,
        first_row,
        _panel_rows(first_column, first_row, fill_starts, fill),
        np.concatenate([[0], np.cumsum(widths * heights)]),
    )


def _minimum_degree(starts: Array, neighbours: Array) -> Array:
    entries = np.ones(len(neighbours))
    entries[starts[:-1]] = 1e3 * len(neighbours)
    graph = sparse.csc_matrix((entries, neighbours.astype(np.int32), starts.astype(np.int32)))
    # SciPy offers SuperLU's ordering only with a factorisation; this one keeps just the diagonal.
    factor = spilu(
        graph,
        drop_tol=0.5,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
    )
    return factor.perm_c.astype(np.int64)


@njit(cache=True, nogil=True)
def _adjacency(count: int, pairs: Array) -> tuple[Array, Array]:
    """Each node's neighbours in compressed form, the node itself first."""
    starts, found = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
    neighbours = np.empty(count + 2 * len(pairs), np.int64)
    for i, j in pairs:
        if i >= 0 and j >= 0:
            found[i] += 1
            found[j] += 1
    for node in range(count):
        starts[node + 1] = starts[node] + found[node] + 1
        neighbours[starts[node]], found[node] = node, 1
    for i, j in pairs:
        if i >= 0 and j >= 0:
            neighbours[starts[i] + found[i]], neighbours[starts[j] + found[j]] = j, i
            found[i] += 1
            found[j] += 1
    return starts, neighbours[: starts[count]]


@njit(cache=True, nogil=True)
def _inverse(permutation: Array) -> Array:
    inverse = np.empty(len(permutation), np.int64)
    for index in range(len(permutation)):
        inverse[permutation[index]] = index
    return inverse


@njit(cache=True, nogil=True)
def _elimination_tree(starts: Array, neighbours: Array, position: Array) -> Array:
    """The parent of each column, or the number of columns for a root."""
    count, node_at = len(position), _inverse(position)
    parent, shortcut = np.empty(count, np.int64), np.empty(count, np.int64)
    for row in range(count):
        parent[row] = shortcut[row] = count
        for entry in range(starts[node_at[row]], starts[node_at[row] + 1]):
            column = position[neighbours[entry]]
            while column < row:
                above = shortcut[column]
                shortcut[column] = row
                if above == count:
                    parent[column] = row
                column = above
    return parent


@njit(cache=True, nogil=True)
def _postorder(parent: Array) -> Array:
    """New numbers that make every subtree a run, so that chains can form supernodes."""
    count = len(parent)
    descendants = np.zeros(count + 1, np.int64)
    for column in range(count):
        descendants[parent[column]] += descendants[column] + 1
    number, free = np.empty(count, np.int64), np.empty(count + 1, np.int64)
    free[count] = count - 1
    for column in range(count - 1, -1, -1):
        number[column] = free[parent[column]]
        free[parent[column]] -= descendants[column] + 1
        free[column] = number[column] - 1
    return number


@njit(cache=True, nogil=True)
def _fill(
    starts: Array, neighbours: Array, position: Array, parent: Array, most: int
) -> tuple[Array, Array]:
    """The rows of L below the diagonal, by column. The first sweep counts, the second records."""
    count, node_at = len(position), _inverse(position)
    fill_starts, fill = np.zeros(count + 1, np.int64), np.empty(0, np.int64)
    seen_from = np.empty(count, np.int64)
    for sweep in range(2):
        found = np.zeros(count, np.int64)
        for row in range(count):
            seen_from[row] = row
            for entry in range(starts[node_at[row]], starts[node_at[row] + 1]):
                column = position[neighbours[entry]]
                while column < row and seen_from[column] != row:
                    if sweep:
                        fill[fill_starts[column] + found[column]] = row
                    found[column] += 1
                    seen_from[column] = row
                    column = parent[column]
        if not sweep:
            for column in range(count):
                fill_starts[column + 1] = fill_starts[column] + found[column]
            if fill_starts[count] > most:
                break
            fill = np.empty(fill_starts[count], np.int64)
    return fill_starts, fill


@njit(cache=True, nogil=True)
def _supernodes(parent: Array, below: Array) -> Array:
    """Split the columns into runs that share nearly the same rows."""
    first_column = np.zeros(len(parent) + 1, np.int64)
    found, needed = 0, below[0] + 1
    for column in range(1, len(parent)):
        width = column - first_column[found] + 1
        needed += below[column] + 1
        padding = width * below[column] + width * (width + 1) // 2 - needed
        if parent[column - 1] != column or padding > _PADDING_BLOCKS + _PADDING_SHARE * needed:
            found += 1
            first_column[found], needed = column, below[column] + 1
    first_column[found + 1] = len(parent)
    return first_column[: found + 2]


@njit(cache=True, nogil=True)
def _panel_rows(first_column: Array, first_row: Array, fill_starts: Array, fill: Array) -> Array:
    rows = np.empty(first_row[-1], np.int64)
    for panel in range(len(first_row) - 1):
        width = first_column[panel + 1] - first_column[panel]
        below = fill_starts[first_column[panel + 1] - 1] - width
        for k in range(first_row[panel + 1] - first_row[panel]):
            rows[first_row[panel] + k] = first_column[panel] + k if k < width else fill[below + k]
    return rows
