"""The normal equations of a bundle: a sparse matrix of blocks, one for each two keyframes."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.factors.factor import UNKNOWNS
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.sync.sparse.cholesky import factorize
from simsync_ros.sync.sparse.elimination import analyse


class Layout:
    """Which blocks there are. A term is a dense matrix over some rows of unknowns, its members."""

    def __init__(self, free: Array, terms: Sequence[Array]) -> None:
        """`free` (n, 8) marks the unknowns that may move. A member of -1 is the last row."""
        self.free, self.moving = free, np.flatnonzero(free.any(axis=1))
        self._count = count = len(self.moving)
        self._nodes = np.full(len(free), -1)
        self._nodes[self.moving] = np.arange(count)
        self._keys = np.unique(np.concatenate([self.blocks(members)[2] for members in terms]))
        self.pairs = np.column_stack(np.divmod(self._keys, max(count, 1)))
        self.on_diagonal = self.pairs[:, 0] == self.pairs[:, 1]
        self.pattern = analyse(count, self.pairs[~self.on_diagonal]) if count else None

    def blocks(self, members: Array) -> tuple[Array, Array, Array]:
        """A term's blocks on and below the diagonal: both places in the term, and their keys."""
        give_way()
        nodes, (a, b) = self._nodes[members], _everywhere(len(members))
        wanted = (nodes[a] >= nodes[b]) & (nodes[b] >= 0)
        a, b = a[wanted], b[wanted]
        return a, b, nodes[a] * self._count + nodes[b]

    def slots(self, keys: Array) -> Array:
        """The rows of `pairs` with those keys."""
        return np.searchsorted(self._keys, keys)


class System:
    """A cost with its gradient (n, 8) and Gauss-Newton Hessian."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.cost, self.gradient = 0.0, np.zeros(layout.free.shape)
        self._blocks = np.zeros((len(layout.pairs), UNKNOWNS, UNKNOWNS))

    def add(self, members: Array, cost: float, hessian: Array, gradient: Array) -> None:
        """Add a term over the first few unknowns of each member."""
        count, width = len(members), len(gradient) // len(members)
        a, b, keys = self._layout.blocks(members)
        parts = hessian.reshape(count, width, count, width)[a, :, b]
        self._blocks[self._layout.slots(keys), :width, :width] += parts
        self.gradient[members, :width] += gradient.reshape(count, width)
        self.cost += cost

    def solve(self, loads: Array, damping: float, floor: float) -> Array | None:
        """The response to loads (k, n, 8), or None unless the Hessian is positive definite.

        Its diagonal grows by the share `damping`, and by `floor`.
        """
        layout, response = self._layout, np.zeros(loads.shape)
        if layout.pattern is None:
            return response
        free = layout.free[layout.moving]
        self._blocks *= free[layout.pairs[:, 0], :, None]
        self._blocks *= free[layout.pairs[:, 1], None, :]
        diagonal, along = self._blocks[layout.on_diagonal], np.arange(UNKNOWNS)
        diagonal[:, along, along] += damping * np.abs(diagonal[:, along, along]) + floor + ~free
        if not np.isfinite(self._blocks.sum()):
            return None
        factor = factorize(layout.pattern, diagonal, self._blocks[~layout.on_diagonal])
        if factor is None:
            return None
        response[:, layout.moving] = factor.solve(loads[:, layout.moving] * free)
        return response


@cache
def _everywhere(count: int) -> tuple[Array, Array]:
    return np.divmod(np.arange(count * count), count)
