"""GMCR: the consensus on scale, rotation and translation, each as a maximum clique.

After Gentner, Murali and Kaboli, 2023. A graph joins two measurements if some estimate explains
both; its maximum clique stands for the consensus set, from which the estimate follows in closed
form.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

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
from simsync_ros.robust.registration.matches import MINIMAL_MATCHES, Matches, lengths, spread_evenly
from simsync_ros.robust.registration.scalar import sweep

# The rotation graph has a vertex for each pair of matches, so in full it grows with n^4.
_MOST_ROTATION_VERTICES = 600
_MOST_SCALES = 25


def propose_by_gmcr(matches: Matches, budget: CliqueBudget) -> Iterator[Sim3]:
    """Candidates for `target_from_source`: one for each plausible scale, the best first."""
    for scale, kept, pairs in _scale_consensus(matches, budget):
        if len(pairs) < MINIMAL_MATCHES:
            continue
        pairs = pairs.take(spread_evenly(len(pairs), _MOST_ROTATION_VERTICES))
        before, after, bounds = pairs.differences(kept)
        clique = budget.search(rotation_graph(scale * before, after, bounds))
        rotation = nearest_rotation((after[clique].T / bounds[clique] ** 2) @ before[clique])

        kept = kept.take(np.union1d(pairs.first[clique], pairs.second[clique]))
        offsets = kept.target - scale * kept.source @ rotation.T
        clique = budget.search(translation_graph(offsets, kept.bounds))
        translation = np.average(offsets[clique], axis=0, weights=kept.bounds[clique] ** -2)
        yield Sim3(scale, rotation, translation)


def scale_cliques(pairs: Pairs, most: int) -> Iterator[Pairs]:
    """The maximum clique of the scale graph (11), then the largest ones at other scales.

    That graph joins overlapping intervals. Intervals that overlap in pairs share a point, so a
    sweep finds its cliques exactly, without building it.
    """
    sets = sweep(pairs.ratios, pairs.bounds)
    low, high = pairs.ratios - pairs.bounds, pairs.ratios + pairs.bounds
    for shared in best_scales(sets.positions, -sets.counts, pairs, most):
        yield pairs.take((low <= shared) & (shared <= high))


def rotation_graph(before: Array, after: Array, bounds: Array) -> Array:
    """Adjacency (15) of the vectors (K, 3) that one rotation can take to within their bounds.

    Vector k may miss its target by the angle gamma_k. A rotation keeps the angle between two
    vectors, so that may differ from their targets' by at most gamma_i + gamma_k.
    """
    tiny = np.finfo(float).tiny ** 0.5
    a, b = np.maximum(lengths(before), tiny), np.maximum(lengths(after), tiny)
    # The law of cosines in half angles, which stays accurate for small bounds.
    chord = np.sqrt(np.maximum(bounds**2 - (a - b) ** 2, 0)) / np.sqrt(a * b)
    gamma = 2 * np.arcsin(np.minimum(chord / 2, 1))
    change = _angles(before / a[:, None]) - _angles(after / b[:, None])
    return np.abs(change) <= gamma[:, None] + gamma


def translation_graph(offsets: Array, bounds: Array) -> Array:
    """Adjacency (16) of the translations (n, 3) whose balls overlap."""
    return cdist(offsets, offsets) <= bounds[:, None] + bounds


def _scale_consensus(
    matches: Matches, budget: CliqueBudget
) -> Iterator[tuple[float, Matches, Pairs]]:
    """A scale and the pairs that agree with it, with the matches that their indices refer to."""
    if matches.fixed_scale:
        graph = consistency_graph(matches.source, matches.target, matches.bounds, 1.0)
        kept = matches.take(budget.search(graph))
        yield 1.0, kept, Pairs.of(kept, _MOST_ROTATION_VERTICES)
        return
    for pairs, most in scale_votes(matches):
        for clique in scale_cliques(pairs, min(most, _MOST_SCALES)):
            yield float(np.average(clique.ratios, weights=clique.bounds**-2)), matches, clique


def _angles(directions: Array) -> Array:
    return 2 * np.arcsin(np.minimum(cdist(directions, directions) / 2, 1))
