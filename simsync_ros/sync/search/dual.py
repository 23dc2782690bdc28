"""Lower bounds by weak duality.

Multipliers are symmetric d x d blocks added to M, which gives S. When S without the anchor is
positive definite, the Lagrangian's minimum is its value at any Z less tr(G S^-1 G^T), G = Z S.
That term is a sum of squares, so a small gap is never the difference of two large numbers.

Derivation. With X_k = s_k R_k and Z = [X_0 t_0 X_1 t_1 ...], the cost is tr(Z M Z^T) plus lambda
sum (s_k^2 - 1)^2. The papers eliminate the translations, which makes M dense; keeping them keeps it
sparse. A feasible X_k has X_k^T X_k = s_k^2 I. So for multipliers N_k with traces mu_k,

    tr(Z M Z^T) = tr(Z S Z^T) - sum mu_k s_k^2.

Completing a square gives lambda (s^2 - 1)^2 >= mu (s^2 - 1) - mu^2 / (4 lambda), and together

    cost(Z) >= L(Z) = tr(Z S Z^T) - sum (mu_k + mu_k^2 / (4 lambda)).

With lambda = 0 the traces must be zero, and with fixed scale the sum is that of the mu_k. The
unconstrained minimum of L is below the cost of all feasible poses whatever the N_k are, so poor
multipliers give a weak bound or none, never a wrong one. Z may have any number of rows, so the
bound is below the optimum of the semidefinite relaxation too.

The multipliers are -sym(R_k^T (Z M)_k) / s_k, for which G vanishes at a stationary point. One
Cholesky factorisation of S then decides. If it fails, they are shrunk to (1 - theta) N_k. The bound
is concave in them and not negative at theta = 1, so at an optimum of the relaxation, where S is
singular, it loses at most the share theta.

Rounding. Cholesky can succeed on a slightly indefinite matrix, so S is first lowered by 64 machine
epsilons of its diagonal. Without that, a local minimum held between edges 1e14 times as stiff gets
a false bound. Exactly coplanar points leave S singular; a traceless nudge to the multipliers is
enough while the residuals exceed about 1e-4 of the points' extent.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from simsync_ros.arrays import Array
from simsync_ros.sync.search.manifold import Point
from simsync_ros.sync.search.objective import MATRIX_ROUNDING, Objective
from simsync_ros.sync.sparse.cholesky import Factor, factorize

# Shares by which the multipliers are shrunk until S is definite. At an optimum of the relaxation
# the bound loses at most that share, so the first still certifies.
_SHRINKAGES = (2e-7, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 1.0)
# Covers the rounding of a large gap, which is subtracted from an equally large cost.
_GAP_INFLATION = 1 + 1e-6
_FAINT_SHARE, _FAINT_SCALE = 1e-7, 1e-2


@dataclass(frozen=True, eq=False)
class Bound:
    """A value below the relaxation's optimum, and the definite matrix that proves it."""

    value: float
    factor: Factor | None = None
    surplus: Array | None = None  # (N - 1, d, d) its multipliers less the point's own, if changed


def multipliers(objective: Objective, point: Point) -> Array:
    """The blocks (N - 1, d, d) that come closest to making Z S vanish at the point."""
    d, scales = objective.dimension, point.scales[1:]
    moments = np.einsum("kra,krb->kab", point.frames[1:, :, :d], point.product[1:, :, :d])
    blocks = (moments + moments.swapaxes(1, 2)) / (-2 * scales[:, None, None])
    if not objective.fixed_scale:
        # The trace can be read from the data or from the penalty; the softer is the more exact.
        weight, from_data = objective.regularization, np.einsum("kaa->k", blocks)
        from_penalty = 2 * weight * (scales - 1) * (scales + 1)
        # The change follows M, since along the normal of flat points there is no room for any.
        change = (from_penalty - from_data) / (weight + objective.stiffness[1:])
        blocks += change[:, None, None] * objective.blocks[0][1:, :d, :d]
        blocks[faint(objective, point) & (weight == 0)] = 0
    return blocks


def faint(objective: Objective, point: Point) -> Array:
    """Which nodes (N - 1,) have shrunk so far that together they hardly show in the cost.

    Their multipliers are noise, and may spoil a bound that loses next to nothing without them.
    """
    shrunk = point.scales[1:] < _FAINT_SCALE
    if shrunk.any():
        sizes = objective.stiffness * point.scales**2
        order = np.argsort(sizes[1:])
        shrunk[order] &= np.cumsum(sizes[1:][order]) < _FAINT_SHARE * sizes.sum()
    return shrunk


def lower_bound(objective: Objective, point: Point, search: bool = True) -> Bound:
    """The bound from the point's multipliers. If that is weak or none, `search` shrinks them."""
    own = multipliers(objective, point)
    plain = dual_value(objective, point, own)
    # A matrix that is only just definite magnifies what is left of the gradient.
    if plain is not None and (not search or plain.value >= (1 - _SHRINKAGES[0]) * point.cost):
        return plain
    # Coplanar points leave M singular along their normal. A traceless nudge mends that.
    d = objective.dimension
    isotropic = objective.stiffness[1:, None, None] / d * np.eye(d)
    nudge = 3 * MATRIX_ROUNDING * (isotropic - objective.blocks[0][1:, :d, :d])
    tightest = plain or Bound(0.0)
    low, high, rung = 0, len(_SHRINKAGES) if search else 1, 0
    while low < high:
        surplus = nudge - _SHRINKAGES[rung] * own
        if (bound := dual_value(objective, point, own + surplus)) is None:
            low = rung + 1
        else:
            high, tightest = rung, Bound(max(tightest.value, bound.value), bound.factor, surplus)
        rung = (low + high) // 2
    return tightest


def dual_value(objective: Objective, point: Point, blocks: Array) -> Bound | None:
    """The dual function at any multipliers, or None where it cannot be shown to be finite.

    With free, unregularised scales the multipliers must be traceless.
    """
    d, (diagonal, coupling) = objective.dimension, objective.blocks
    # A factorisation that succeeds proves only a nearby matrix definite, so S is lowered first.
    matrix = diagonal[1:].copy()
    magnitude = objective.stiffness[1:] / d + np.sqrt(np.einsum("kab,kab->k", blocks, blocks))
    matrix[:, :d, :d] += blocks - MATRIX_ROUNDING * magnitude[:, None, None] * np.eye(d)
    matrix[:, d, d] *= 1 - MATRIX_ROUNDING
    factor = factorize(objective.pattern, matrix, coupling)
    if factor is None:
        return None
    gradient = point.product[1:].copy()
    gradient[..., :d] += point.poses[1:, :, :d] @ blocks
    gap = float(np.square(factor.forward(gradient.swapaxes(0, 1))).sum())
    if weight := objective.regularization:
        scales = point.scales[1:]
        mismatch = np.einsum("kaa->k", blocks) / (2 * weight) - (scales - 1) * (scales + 1)
        gap += weight * float(mismatch @ mismatch)
    value = point.cost - _GAP_INFLATION * gap
    return Bound(value if 0 < value < np.inf else 0.0, factor)


def negative_direction(bound: Bound) -> Array | None:
    """A row v (N - 1, d + 1) with v S v^T < 0 for the point's own S, if there is one.

    The factored matrix is F F^T = S + surplus, so an eigenvalue of F^-1 surplus F^-T above 1
    marks such a row. The factor makes Lanczos converge in a few steps.
    """
    factor, surplus = bound.factor, bound.surplus
    if factor is None or surplus is None:
        return None
    blocks = np.pad(surplus, ((0, 0), (0, 1), (0, 1)))
    shape, size = blocks.shape[:2], blocks.shape[0] * blocks.shape[1]

    def apply(vector: Array) -> Array:
        row = factor.backward(vector.reshape(shape))
        return factor.forward(np.einsum("kab,kb->ka", blocks, row)).ravel()

    operator = LinearOperator((size, size), matvec=apply, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    try:
        values, vectors = eigsh(operator, k=1, which="LA", v0=start, tol=1e-3, maxiter=20)
    except ArpackError:
        return None
    return factor.backward(vectors[:, 0].reshape(shape)) if values[0] > 1 else None
