"""Pose graphs with false loop closures: GNC or ADAPT over the certifiable solver.

Loops between random poses fill the Cholesky factor in, so that one solve with all of them costs as
much as a hundred without. They are therefore tried in batches, those that fit best first.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.alignment import DegenerateError
from simsync_ros.robust.pipelines import WITHOUT_STAIRCASE, Filtered
from simsync_ros.robust.reweighting.graduated import gnc
from simsync_ros.robust.reweighting.noise import checked_bounds, chi_square_bound
from simsync_ros.robust.reweighting.trimming import adapt
from simsync_ros.robust.reweighting.weighted import Fit, selection
from simsync_ros.sync import PoseGraph, Solution, synchronize

# Each with its batch size. Only GNC-TLS starts its loops at weights too small to crumple the map.
LOOP_METHODS: dict[str, tuple[Callable[..., Fit[Solution]], int]] = {
    "gnc-tls": (partial(gnc, loss="tls"), 300),
    "gnc-gm": (partial(gnc, loss="gm", growth=2.0), 30),
    "adapt": (partial(adapt, discount=0.5), 30),
}
_SLACK_WEIGHT = 0.01
_DOUBTFUL = 5
# Real residuals have heavy tails: those of intel's true loops reach 6 measured deviations.
_MEASURED_DEVIATIONS = 8.0
_LOOPS_TO_MEASURE = 30
_WORTH_A_RESTART = 0.7
_TIGHTEST = 0.01  # share of the chi-square bound, for graphs without noise


def reject_false_loops(
    graph: PoseGraph,
    noise_bound: float | Array | None = None,
    method: str = "gnc-tls",
    *,
    trusted: Array | None = None,
) -> Filtered[PoseGraph]:
    """Solve a pose graph on its `trusted` edges and on those loops that agree with each other.

    By default the edges between consecutive nodes are trusted. `noise_bound` limits an edge's
    `PoseGraph.residuals`. Without one, the chi-square bound is tightened to the noise that the
    accepted loops show: a graph that understates its precision would bend to fit false loops.

    The search stops at the first batch that adds no loop, so it can miss a true loop that fits
    worse than a whole batch of false ones. A false loop is kept if the graph can bend to it for
    less than the squared bound, which is likelier the fewer true loops there are.
    """
    if method not in LOOP_METHODS:
        raise InputError(f"the method must be one of {', '.join(LOOP_METHODS)}, got {method!r}")
    count = len(graph.edges)
    consecutive = np.abs(graph.edges[:, 0] - graph.edges[:, 1]) == 1
    trusted = consecutive if trusted is None else selection(trusted, count)
    start = _solve_trusted(graph, trusted)
    if noise_bound is None:
        kept, solution = _select_at_measured_noise(graph, trusted, start, method)
    else:
        kept, solution = _select(graph, trusted, start, method, checked_bounds(noise_bound, count))
    selected = _subgraph(graph, kept)
    result = synchronize(selected, solution)
    return Filtered(selected, result.solution, result.certificate, np.flatnonzero(kept))


def _solve_trusted(graph: PoseGraph, trusted: Array) -> Solution:
    try:
        if len(np.unique(graph.edges[trusted])) < graph.node_count:
            raise DegenerateError("some poses have none")
        return synchronize(_subgraph(graph, trusted)).solution
    except DegenerateError as error:
        raise DegenerateError(f"the trusted edges must connect all poses: {error}") from error


def _select_at_measured_noise(
    graph: PoseGraph, trusted: Array, start: Solution, method: str
) -> tuple[Array, Solution]:
    freedoms = graph.dimension * (graph.dimension + 1) // 2
    bound = widest = chi_square_bound(1.0, freedoms)
    while True:
        kept, solution = _select(graph, trusted, start, method, np.full(len(trusted), bound))
        cycles = np.count_nonzero(kept) - graph.node_count + 1
        if cycles < _LOOPS_TO_MEASURE:
            return kept, solution
        deviation = math.sqrt((graph.residuals(solution)[kept] ** 2).sum() / (freedoms * cycles))
        measured = max(_MEASURED_DEVIATIONS * deviation, _TIGHTEST * widest)
        if measured > _WORTH_A_RESTART * bound:
            return kept, solution
        bound = measured


def _select(
    graph: PoseGraph, trusted: Array, solution: Solution, method: str, bounds: Array
) -> tuple[Array, Solution]:
    """The mask of the edges to keep. Ends with the first batch that brings no gain."""
    run, batch_size = LOOP_METHODS[method]
    tried, least = trusted.copy(), math.inf
    while True:
        misfits = graph.residuals(solution) / bounds
        batch = _lowest(misfits, ~tried & (misfits > 1), batch_size)
        active = trusted | (misfits <= 1) | selection(batch, len(tried))
        tried |= active
        part = _subgraph(graph, active)
        # Always from the last sound poses: a twist that false loops put in would outlast them.
        estimate = run(
            partial(_solve, part, solution),
            part.residuals,
            len(part.edges),
            bounds[active],
            trusted=trusted[active],
            initial=solution,
        ).estimate
        misfits = graph.residuals(estimate) / bounds
        cost = (np.where(trusted, misfits, np.minimum(misfits, 1)) ** 2).sum()
        if cost >= least:
            break
        solution, least = estimate, cost
        if (tried | (misfits <= 1)).all() or not (misfits[batch] <= 1).any():
            break
    return _reconsider(graph, trusted, solution, bounds)


def _reconsider(
    graph: PoseGraph, trusted: Array, solution: Solution, bounds: Array
) -> tuple[Array, Solution]:
    """Keep or reject single loops for as long as that lowers the truncated cost.

    Residuals misjudge a loop that no other supports: it fits if the graph has bent to it, and
    otherwise does not. What counts is whether the bending costs more than its squared bound.
    """

    def solved(kept: Array, initial: Solution) -> tuple[float, Solution]:
        estimate = _solve(_subgraph(graph, kept), initial)
        return (np.where(kept, graph.residuals(estimate), bounds) ** 2).sum(), estimate

    kept = trusted | (graph.residuals(solution) <= bounds)
    least, solution = solved(kept, solution)
    improved = True
    while improved:
        improved = False
        for loop in _doubtful(graph, trusted, kept, solution, bounds):
            changed = kept ^ selection(loop, len(kept))
            cost, estimate = solved(changed, solution)
            if cost < least:
                kept, least, solution, improved = changed, cost, estimate, True
    return kept, solution


def _doubtful(
    graph: PoseGraph, trusted: Array, kept: Array, solution: Solution, bounds: Array
) -> Array:
    """The kept loops that cost most, and the rejected ones that fit best.

    A loop costs about its residual times the residual that it would have if it were left out. One
    solve with all loops slack estimates the latter for each.
    """
    slack = _solve(_subgraph(graph, kept), solution, np.where(trusted, 1, _SLACK_WEIGHT)[kept])
    misfits = graph.residuals(solution) / bounds
    strains = misfits * graph.residuals(slack) / bounds
    return np.concatenate(
        [_lowest(-strains, kept & ~trusted, _DOUBTFUL), _lowest(misfits, ~kept, _DOUBTFUL)]
    )


def _lowest(values: Array, among: Array, count: int) -> Array:
    rows = np.flatnonzero(among)
    return rows[np.argsort(values[rows], kind="stable")[:count]]


def _solve(graph: PoseGraph, initial: Solution, weights: Array | None = None) -> Solution:
    weighted = graph if weights is None else graph.weighted(weights)
    return synchronize(weighted, initial, WITHOUT_STAIRCASE).solution


def _subgraph(graph: PoseGraph, rows: Array) -> PoseGraph:
    return PoseGraph(
        graph.edges[rows],
        graph.rotations[rows],
        graph.translations[rows],
        graph.rotation_weights[rows],
        graph.translation_weights[rows],
    )
