"""The parts of TEASER and GMCR, each against a second way to the same answer."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.geometry import align
from simsync_ros.robust import maximum_clique
from simsync_ros.robust.cliques.clique import CliqueBudget
from simsync_ros.robust.registration.gmcr import propose_by_gmcr, rotation_graph, scale_cliques
from simsync_ros.robust.registration.invariants import Pairs
from simsync_ros.robust.registration.matches import Matches
from simsync_ros.robust.registration.scalar import truncated_least_squares
from simsync_ros.robust.registration.teaser import (
    estimate_rotation,
    estimate_translation,
    propose_by_teaser,
)
from simsync_ros.sim.matches import lumpy_shape, noisy_matches


def problem(seed, count, rate, fixed_scale=False):
    rng = np.random.default_rng(seed)
    truth = noisy_matches(rng, lumpy_shape(), count, rate, fixed_scale=fixed_scale)
    return truth, Matches.checked(truth.source, truth.target, 0.046, fixed_scale)


@pytest.mark.parametrize("fixed_scale", [False, True])
@pytest.mark.parametrize("flatten", [1, 0], ids=["solid", "planar"])
def test_the_compiled_alignment_equals_the_plain_one(fixed_scale, flatten):
    rng = np.random.default_rng(0)
    for _ in range(20):  # unrelated clouds, so half of them would prefer a reflection
        source, target = rng.normal(size=(2, 8, 3)) * [1, 1, flatten] + 100
        weights = rng.random(8)
        ours = Matches.checked(source, target, 1, fixed_scale).solve(weights)
        plain = align(source, target, weights, fixed_scale=fixed_scale)
        assert ours.rotation == pytest.approx(plain.rotation, abs=1e-9)
        assert ours.apply(source) == pytest.approx(plain.apply(source), abs=1e-9)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_scalar_tls_reaches_the_optimum_over_all_subsets(offset):
    rng = np.random.default_rng(0)
    subsets = [list(s) for size in range(1, 8) for s in combinations(range(7), size)]
    for _ in range(25):
        values, bounds = rng.normal(size=7).round(1), rng.choice([0.05, 0.3, 1.0], 7)
        means = [np.average(values[s], weights=bounds[s] ** -2) for s in subsets]
        found = truncated_least_squares(values + offset, bounds) - offset
        costs = np.minimum(((np.c_[[found, *means]] - values) / bounds) ** 2, 1).sum(axis=1)
        assert costs[0] == pytest.approx(costs[1:].min(), abs=1e-5)


def test_teasers_rotation_and_translation_each_survive_outliers():
    truth, matches = problem(0, 30, 0.4)
    pose = truth.target_from_source
    before, after, bounds = Pairs.of(matches, 1000).differences(matches)
    rotation = estimate_rotation(pose.scale * before, after, bounds)
    assert rotation == pytest.approx(pose.rotation, abs=0.02)
    translation = estimate_translation(matches, pose.scale * pose.rotation)
    assert translation == pytest.approx(pose.translation, abs=0.02)


@pytest.mark.parametrize("propose", [propose_by_teaser, propose_by_gmcr])
@pytest.mark.parametrize("fixed_scale", [False, True])
def test_the_first_proposal_is_right_before_any_refit(propose, fixed_scale):
    for seed in range(5):
        truth, matches = problem(seed, 80, 0.7, fixed_scale)
        rotation, distance = truth.errors(next(propose(matches, CliqueBudget(np.inf))))
        assert rotation < 2
        assert distance < 0.03


def test_the_sweep_gives_the_maximum_clique_of_the_scale_graph():
    for seed in range(5):
        pairs = Pairs.of(problem(seed, 25, 0.8)[1], 1000)
        overlap = (
            np.abs(pairs.ratios[:, None] - pairs.ratios) <= pairs.bounds[:, None] + pairs.bounds
        )
        assert len(next(scale_cliques(pairs, 1))) == len(maximum_clique(overlap).vertices)


def test_the_rotation_graph_joins_exactly_what_some_rotation_explains():
    rng = np.random.default_rng(0)
    before, after = rng.normal(size=(2, 12, 3))
    before /= np.linalg.norm(before, axis=1, keepdims=True)
    after *= rng.uniform(0.9, 1.1, (12, 1)) / np.linalg.norm(after, axis=1, keepdims=True)
    turned = Rotation.from_quat(rng.normal(size=(60_000, 4))).as_matrix() @ before.T
    explained = 1.0 * (np.linalg.norm(turned - after.T, axis=1) <= 0.3)
    supported = explained.T @ explained > 0
    assert 0.2 < supported.mean() < 0.8
    assert rotation_graph(before, after, np.full(12, 0.3))[supported].all()
    assert supported[rotation_graph(before, after, np.full(12, 0.25))].all()


def test_a_sample_of_pairs_uses_every_match_equally_and_no_pair_twice():
    pairs = Pairs.of(problem(0, 200, 0)[1], 1000)
    ends = np.sort(np.c_[pairs.first, pairs.second])
    assert len(np.unique(ends, axis=0)) == 1000
    assert set(np.bincount(ends.ravel())) == {10}
