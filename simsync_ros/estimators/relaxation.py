"""The semidefinite relaxation of a small quadratic programme, and a lower bound from its dual.

The programme is: minimise x' C x subject to x' A_k x = b_k. For any multipliers m, let
S = C - sum m_k A_k. A feasible x then costs b'm + x' S x, which is at least b'm + |x|^2 times the
smallest eigenvalue of S. So the bound holds however well or badly the SDP solver found m.
"""

import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from simsync_ros.arrays import Array

_RANK_TOLERANCE = 1e-9
# Allowance for the rounding in forming C and S and in the eigenvalue, relative to their size.
_ROUNDING = 16 * np.finfo(float).eps


def quadratic_forms(function: Callable[[Array], Array], size: int) -> Array:
    """The symmetric A (k, size, size) of a homogeneous quadratic function: x' A_k x = f(x)[k]."""
    basis = np.eye(size)
    differences = [[function(u + v) - function(u - v) for u in basis] for v in basis]
    return np.transpose(differences) / 4


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound on the cost, and the multipliers that prove it.

    A minimiser that attains the bound gives S one null vector in each block. `separation` is the
    next eigenvalue of S; if it is positive, there is no second minimiser.
    """

    value: float
    separation: float
    multipliers: Array


class Relaxation:
    """The SDP for one set of constraints, compiled once and then solved for any cost.

    `equations(x)` is homogeneous and quadratic; it must give (1, 0, 0, ...) for a feasible x.
    `blocks` are the lengths of consecutive parts of x that no equation or cost couples.
    """

    def __init__(self, equations: Callable[[Array], Array], blocks: Sequence[int]) -> None:
        import cvxpy

        ends = np.cumsum([0, *blocks])
        self.blocks = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self._forms = _independent(quadratic_forms(equations, ends[-1]))
        self._costs = [cvxpy.Parameter((size, size)) for size in blocks]
        self._multipliers = cvxpy.Variable(len(self._forms))
        self._cones = []
        for cost, block in zip(self._costs, self.blocks, strict=True):
            columns = self._forms[:, block, block].reshape(len(self._forms), -1).T
            taken = cvxpy.reshape(columns @ self._multipliers, cost.shape, order="C")
            self._cones.append(cost - taken >> 0)
        self._problem = cvxpy.Problem(cvxpy.Maximize(self._multipliers[0]), self._cones)
        self._lock = threading.Lock()

    def solve(self, cost: Array) -> tuple[list[Array], Array]:
        """The blocks of the matrix that stands for x x', and the multipliers.

        If Clarabel breaks down, the answer is one that says nothing and is still valid.
        """
        import cvxpy

        with self._lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            for parameter, block in zip(self._costs, self.blocks, strict=True):
                parameter.value = cost[block, block]
            try:
                # A warm start would let the answer depend on the calls before it.
                self._problem.solve(cvxpy.CLARABEL, enforce_dpp=True, warm_start=False)
                multipliers = self._multipliers.value
            except cvxpy.SolverError:
                multipliers = None
            if multipliers is None:
                return [np.eye(c.shape[0]) for c in self._costs], np.zeros(len(self._forms))
            return [np.array(cone.dual_value) for cone in self._cones], np.array(multipliers)

    def refined(self, cost: Array, multipliers: Array, point: Array) -> Array:
        """The nearest multipliers with S x = 0 at this point.

        Clarabel's multipliers are good to about eight digits; at the minimiser this gains the rest.
        """
        normals = (self._forms @ point).T
        slack = cost @ point - normals @ multipliers
        return multipliers + np.linalg.lstsq(normals, slack, rcond=_RANK_TOLERANCE)[0]

    def bound(self, cost: Array, multipliers: Array, radius: float) -> Bound:
        """What these multipliers prove about every feasible x with |x| <= radius."""
        taken = np.tensordot(multipliers, self._forms, 1)
        rounding = _ROUNDING * (np.linalg.norm(cost) + np.linalg.norm(taken))
        spectrum = np.linalg.eigvalsh(cost - taken) - rounding
        value = multipliers[0] + min(spectrum[0], 0.0) * radius**2
        return Bound(float(value), float(spectrum[len(self.blocks)]), multipliers)


def _independent(forms: Array) -> Array:
    """The first form and a basis of the others; an interior-point solver needs full row rank."""
    triangle, order = scipy.linalg.qr(
        forms[1:].reshape(len(forms) - 1, -1).T, mode="r", pivoting=True
    )
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)
    return forms[[0, *np.sort(order[:rank]) + 1]]
