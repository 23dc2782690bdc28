"""TEASER: scale, rotation and translation in turn, by truncated least squares.

After Yang, Shi and Carlone, 2020.
"""

from collections.abc import Iterator

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.geometry.sim3 import Sim3
from simsync_ros.robust.cliques.clique import CliqueBudget
from simsync_ros.robust.registration.invariants import (
    Pairs,
    best_scales,
    consistency_graph,
    scale_votes,
)
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches, lengths
from simsync_ros.robust.registration.scalar import sweep, truncated_least_squares
from simsync_ros.robust.reweighting.graduated import gnc

_MOST_ROTATION_PAIRS = 2000


def propose_by_teaser(matches: Matches, budget: CliqueBudget) -> Iterator[Sim3]:
    """Candidates for `target_from_source`: one for each plausible scale, the best first."""
    seen: set[bytes] = set()
    for scale in _scales(matches):
        graph = consistency_graph(matches.source, matches.target, matches.bounds, scale)
        rows = budget.search(graph)
        # Some triangle fits at nearly every scale, so only the first is worth a look.
        if len(rows) < MINIMAL_MATCHES + bool(seen) or rows.tobytes() in seen:
            continue
        seen.add(rows.tobytes())
        clique = matches.take(rows)
        pairs = Pairs.of(clique, _MOST_ROTATION_PAIRS)
        if len(pairs) >= MINIMAL_MATCHES:
            before, after, bounds = pairs.differences(clique)
            rotation = estimate_rotation(scale * before, after, bounds)
            yield Sim3(scale, rotation, estimate_translation(clique, scale * rotation))


def estimate_rotation(before: Array, after: Array, bounds: Array) -> Array:
    """The rotation that takes most vectors (K, 3) to within their bounds, by GNC-TLS."""
    return gnc(
        lambda weights: nearest_rotation((after.T * weights) @ before),
        lambda rotation: lengths(before @ rotation.T - after),
        len(before),
        bounds,
        minimum=2,
    ).estimate


def estimate_translation(matches: Matches, linear: Array) -> Array:
    """The translation that goes with `linear` = s R, solved exactly along each axis."""
    offsets = np.ascontiguousarray((matches.target - matches.source @ linear.T).T)
    return np.array([truncated_least_squares(axis, matches.bounds) for axis in offsets])


def _scales(matches: Matches) -> Iterator[float]:
    if matches.fixed_scale:
        yield 1.0
        return
    for pairs, most in scale_votes(matches):
        sets = sweep(pairs.ratios, pairs.bounds)
        yield from best_scales(sets.means, sets.costs, pairs, most)
