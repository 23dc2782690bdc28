"""Supernodal Cholesky factorisation of block-sparse matrices, on SciPy's LAPACK and BLAS.

Each supernode is a dense row-major panel of L, which Fortran sees as a panel of the upper factor.

No library serves: CHOLMOD is as fast but is under the GPL, QDLDL is not supernodal, and SuperLU
cannot keep its symbolic analysis. benchmarks/solver_cholesky.py compares them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address
from scipy import linalg, sparse

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.sparse.elimination import Pattern, analyse

# Lets sums be vectorised, and keeps NaN and infinity meaningful.
REORDER_SUMS: Any = {"reassoc", "contract"}
_DENSE_SIZE = 400
_DENSE_SHARE = 0.1


def _fortran(library: str, name: str, arguments: int) -> Any:
    # Numba can cache a call to a named symbol, but not a call through a ctypes pointer.
    symbol = f"simsync_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(symbol, types.void(*[types.uintp] * arguments))


_potrf = _fortran("lapack", "dpotrf", 5)
_trsm = _fortran("blas", "dtrsm", 11)
_syrk = _fortran("blas", "dsyrk", 10)
_LETTERS = np.frombuffer(b"ULTN", np.uint8)


@dataclass(frozen=True, eq=False)
class Factor:
    """A = F F^T, where F is a row permutation of L. Vectors are (n, b), or stacks (k, n, b)."""

    pattern: Pattern
    panels: Array

    def forward(self, vectors: Array) -> Array:
        """F^-1 applied to the vectors."""
        stack = np.empty(vectors.shape).reshape(-1, *vectors.shape[-2:])
        stack[:, self.pattern.position] = vectors
        _forward(self.pattern, self.panels, stack.reshape(len(stack), -1), stack.shape[2])
        return stack.reshape(vectors.shape)

    def backward(self, vectors: Array) -> Array:
        """F^-T applied to the vectors."""
        stack = np.array(vectors, dtype=float, order="C").reshape(-1, *vectors.shape[-2:])
        _backward(self.pattern, self.panels, stack.reshape(len(stack), -1), stack.shape[2])
        return stack.take(self.pattern.position, axis=1).reshape(vectors.shape)

    def solve(self, vectors: Array) -> Array:
        """A^-1 applied to the vectors."""
        return self.backward(self.forward(vectors))


def factorize(pattern: Pattern, diagonal: Array, coupling: Array) -> Factor | None:
    """Factor a symmetric matrix, or return None if it is not positive definite.

    `diagonal` is (n, b, b). `coupling` (E, b, b) holds the block at each analysed pair.
    """
    size = diagonal.shape[1]
    panels = np.zeros(pattern.first_block[-1] * size**2)
    _scatter(pattern, np.ascontiguousarray(diagonal), np.ascontiguousarray(coupling), panels)
    tallest = int((np.diff(pattern.first_row) - np.diff(pattern.first_column)).max())
    update, sizes = np.empty((tallest * size) ** 2), np.zeros(3, np.int32)
    definite = _eliminate(pattern, panels, size, update, sizes, np.array([1.0, 0.0]), _LETTERS)
    return Factor(pattern, panels) if definite else None


def solve_spd(matrix: sparse.spmatrix, rhs: Array) -> Array | None:
    """Solve for `rhs` (n,) or (n, k); None if the symmetric matrix is not positive definite."""
    count = matrix.shape[0]
    if count <= _DENSE_SIZE or matrix.nnz >= _DENSE_SHARE * count**2:
        dense = matrix.toarray()
        if not np.isfinite(dense).all():
            return None
        try:
            triangle = linalg.cho_factor(dense.T, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return None
        return linalg.cho_solve(triangle, rhs, check_finite=False)
    lower = sparse.tril(matrix, -1, format="coo").astype(float)
    pattern = analyse(count, np.column_stack([lower.row, lower.col]))
    diagonal = matrix.diagonal().astype(float)
    factor = factorize(pattern, diagonal[:, None, None], lower.data[:, None, None])
    return None if factor is None else factor.solve(rhs.T[..., None])[..., 0].T


@njit(cache=True)
def _locate(pattern: Pattern, row: int, column: int, size: int) -> tuple[int, int]:
    """Where a block of L begins in the panels, and the distance between its rows."""
    panel = pattern.owner[column]
    low, high = pattern.first_row[panel], pattern.first_row[panel + 1]
    while low < high:
        middle = (low + high) // 2
        if pattern.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    stride = (pattern.first_column[panel + 1] - pattern.first_column[panel]) * size
    above = pattern.first_block[panel] * size + (low - pattern.first_row[panel]) * stride
    return (above + column - pattern.first_column[panel]) * size, stride


@njit(cache=True, nogil=True)
def _scatter(pattern: Pattern, diagonal: Array, coupling: Array, panels: Array) -> None:
    size = diagonal.shape[1]
    for node in range(len(diagonal)):
        start, stride = _locate(pattern, pattern.position[node], pattern.position[node], size)
        for a in range(size):
            for b in range(a + 1):
                panels[start + a * stride + b] = diagonal[node, a, b]
    for pair in range(len(coupling)):
        row, column = pattern.pairs[pair, 0], pattern.pairs[pair, 1]
        if row < 0 or column < 0:
            continue
        start, stride = _locate(pattern, max(row, column), min(row, column), size)
        down, across = (stride, 1) if row > column else (1, stride)
        for a in range(size):
            for b in range(size):
                panels[start + a * down + b * across] += coupling[pair, a, b]


@njit(cache=True, nogil=True)
def _eliminate(
    pattern: Pattern,
    panels: Array,
    size: int,
    update: Array,
    sizes: Array,
    one_zero: Array,
    letters: Array,
) -> bool:
    """Factor in place. Fortran takes all by address, so the caller owns the last four arrays."""
    word, double = np.uintp(4), np.uintp(8)
    upper, left = letters.ctypes.data, letters[1:].ctypes.data
    transposed, plain = letters[2:].ctypes.data, letters[3:].ctypes.data
    one, zero = one_zero.ctypes.data, one_zero.ctypes.data + double
    n, m, status = sizes.ctypes.data, sizes.ctypes.data + word, sizes.ctypes.data + word + word
    for panel in range(len(pattern.first_row) - 1):
        columns = pattern.first_column[panel + 1] - pattern.first_column[panel]
        below = pattern.rows[pattern.first_row[panel] + columns : pattern.first_row[panel + 1]]
        start, width = pattern.first_block[panel] * size * size, columns * size
        sizes[0], sizes[1] = width, len(below) * size
        top = panels[start:].ctypes.data
        _potrf(upper, n, top, n, status)
        if sizes[2] != 0:
            return False
        for k in range(width):
            if not 0 < panels[start + k * width + k] < np.inf:  # LAPACK may let NaN through
                return False
        if len(below):
            rest = panels[start + width * width :].ctypes.data
            _trsm(left, upper, transposed, plain, n, m, one, top, n, rest, n)
            _syrk(upper, transposed, m, n, one, rest, n, zero, update.ctypes.data, m)
            _subtract(pattern, panels, size, below, update)
    return True


@njit(cache=True, nogil=True)
def _subtract(pattern: Pattern, panels: Array, size: int, below: Array, update: Array) -> None:
    """Take a supernode's Schur update, lower triangle only, from the later panels it touches."""
    height, first = len(below) * size, 0
    while first < len(below):
        # A run of adjacent columns in one panel is contiguous in both source and target.
        panel, last = pattern.owner[below[first]], first + 1
        while (
            last < len(below)
            and below[last] == below[last - 1] + 1
            and pattern.owner[below[last]] == panel
        ):
            last += 1
        start, stride = _locate(pattern, below[first], below[first], size)
        entry = pattern.first_row[panel] + below[first] - pattern.first_column[panel]
        for block in range(first, len(below)):
            while pattern.rows[entry] != below[block]:
                entry += 1
                start += stride * size
            for a in range(size):
                row = block * size + a
                # Unsigned indices spare the test for negative ones, so the loop is vectorised.
                target, source = np.uintp(start + a * stride), np.uintp(row * height + first * size)
                for k in range(np.uintp(min(last * size, row + 1) - first * size)):
                    panels[target + k] -= update[source + k]
        first = last


@njit(cache=True, nogil=True, fastmath=REORDER_SUMS)
def _forward(pattern: Pattern, panels: Array, vectors: Array, size: int) -> None:
    for index in range(len(vectors)):
        x = vectors[index]
        for panel in range(len(pattern.first_row) - 1):
            left = np.uintp(pattern.first_column[panel] * size)
            width = (pattern.first_column[panel + 1] - pattern.first_column[panel]) * size
            start, line = np.uintp(pattern.first_block[panel] * size * size), 0
            for entry in range(pattern.first_row[panel], pattern.first_row[panel + 1]):
                for row in range(pattern.rows[entry] * size, (pattern.rows[entry] + 1) * size):
                    total = x[row]
                    for k in range(np.uintp(min(line, width))):
                        total -= panels[start + k] * x[left + k]
                    x[row] = total / panels[start + np.uintp(line)] if line < width else total
                    start += np.uintp(width)
                    line += 1


@njit(cache=True, nogil=True, fastmath=REORDER_SUMS)
def _backward(pattern: Pattern, panels: Array, vectors: Array, size: int) -> None:
    for index in range(len(vectors)):
        x = vectors[index]
        for panel in range(len(pattern.first_row) - 2, -1, -1):
            left = np.uintp(pattern.first_column[panel] * size)
            width = (pattern.first_column[panel + 1] - pattern.first_column[panel]) * size
            line = (pattern.first_row[panel + 1] - pattern.first_row[panel]) * size
            for entry in range(pattern.first_row[panel + 1] - 1, pattern.first_row[panel] - 1, -1):
                for a in range(size - 1, -1, -1):
                    row, line = pattern.rows[entry] * size + a, line - 1
                    start = np.uintp(pattern.first_block[panel] * size * size + line * width)
                    if line < width:
                        x[row] /= panels[start + np.uintp(line)]
                    known = x[row]
                    for k in range(np.uintp(min(line, width))):
                        x[left + k] -= panels[start + k] * known
