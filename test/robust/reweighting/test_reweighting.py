"""GNC and ADAPT on linear regression, where brute force gives the truth."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError
from simsync_ros.robust import adapt, chi_square_bound, gnc, rejection_bound
from simsync_ros.robust.reweighting.graduated import gm_weights, tls_weights

BOUND = 0.05
each_method = pytest.mark.parametrize(
    "method", [gnc, partial(gnc, loss="gm"), adapt], ids=["tls", "gm", "adapt"]
)


class Regression:
    """The first `wrong` of `count` measurements are outliers."""

    def __init__(self, seed, count=60, wrong=30):
        rng = np.random.default_rng(seed)
        self.truth, self.count = rng.normal(size=2), count
        self.design = rng.normal(size=(count, 2))
        self.values = self.design @ self.truth + rng.uniform(-0.02, 0.02, count)
        self.values[:wrong] += rng.choice([-1, 1], wrong) * rng.uniform(0.5, 5, wrong)
        self.calls = []

    def solve(self, weights):
        self.calls.append(weights)
        roots = np.sqrt(weights)
        return np.linalg.lstsq(self.design * roots[:, None], self.values * roots, rcond=None)[0]

    def residuals(self, estimate):
        return self.design @ estimate - self.values

    def cost(self, kept):
        weights = np.isin(np.arange(self.count), kept) * 1.0
        return weights @ self.residuals(self.solve(weights)) ** 2

    def run(self, method, bound=BOUND, **options):
        return method(self.solve, self.residuals, self.count, bound, **options)


@each_method
def test_half_outliers_are_told_from_the_inliers(method):
    for seed in range(10):
        problem = Regression(seed)
        fit = problem.run(method)
        assert fit.converged
        assert fit.inliers.tolist() == list(range(30, 60))
        assert fit.estimate == pytest.approx(problem.truth, abs=0.02)
        assert fit.iterations == len(problem.calls)


@each_method
def test_clean_data_keeps_everything(method):
    fit = Regression(0, wrong=0).run(method)
    assert len(fit.inliers) == 60
    assert fit.iterations <= 2


@each_method
def test_each_measurement_is_held_to_its_own_bound(method):
    problem = Regression(1, wrong=6)
    bounds = np.full(60, BOUND)
    bounds[:3] = 10
    fit = problem.run(method, bounds)
    assert fit.inliers.tolist() == [0, 1, 2, *range(6, 60)]
    assert fit.estimate == pytest.approx(problem.truth, abs=0.01)


@each_method
def test_trusted_measurements_keep_their_weight(method):
    problem = Regression(2, wrong=6)
    assert 0 in problem.run(method, trusted=[0]).inliers
    assert all(weights[0] == 1 for weights in problem.calls)


@each_method
def test_the_solver_never_gets_fewer_measurements_than_it_needs(method):
    problem = Regression(3, wrong=60)
    fit = problem.run(method, 1e-6, minimum=10)
    assert min(map(np.count_nonzero, problem.calls)) >= 10
    assert len(fit.inliers) < 10


@each_method
def test_a_solver_that_gives_up_leaves_its_last_estimate(method):
    problem, estimates = Regression(4), []

    def solve(weights):
        if len(estimates) == 3:
            raise DegenerateError("open")
        estimates.append(problem.solve(weights))
        return estimates[-1]

    fit = method(solve, problem.residuals, 60, BOUND)
    assert not fit.converged
    assert fit.estimate is estimates[-1]


@pytest.mark.parametrize("mu", [1e-3, 0.4, 7.0])
def test_weights_minimise_the_outlier_processes(mu):
    w, squares = np.linspace(0, 1, 20001)[:, None], np.r_[0, np.geomspace(1e-4, 1e4, 30)]
    tls, gm = w * squares + mu * (1 - w) / (mu + w), w * squares + mu * (np.sqrt(w) - 1) ** 2
    assert tls_weights(squares, mu) == pytest.approx(w[tls.argmin(axis=0), 0], abs=1e-4)
    assert gm_weights(squares, mu) == pytest.approx(w[gm.argmin(axis=0), 0], abs=1e-4)


def test_the_bound_holds_against_brute_force_for_every_inlier_set():
    for seed in range(4):
        problem = Regression(seed, count=9, wrong=3)
        whole = problem.cost(range(9))
        for size in (5, 6, 7):
            costs = {kept: problem.cost(kept) for kept in combinations(range(9), size)}
            best = min(costs.values())
            for kept, cost in costs.items():
                bound = rejection_bound(problem.solve, problem.residuals, 9, kept)
                assert (cost - best) / (whole - best) <= bound
                assert bound == pytest.approx(cost / (whole - cost))


def test_adapt_finds_the_brute_force_optimum_and_its_bound_says_so():
    problem = Regression(0, count=12, wrong=3)
    inliers = problem.run(adapt).inliers
    assert tuple(inliers) == min(combinations(range(12), 9), key=problem.cost)
    assert rejection_bound(problem.solve, problem.residuals, 12, inliers) < 1e-3


def test_chi_square_bound_matches_the_papers_table_and_sampled_noise():
    assert chi_square_bound(1.0) ** 2 == pytest.approx(21.11, abs=0.005)
    norms = np.linalg.norm(np.random.default_rng(0).normal(0, 0.3, (50_000, 2)), axis=1)
    assert np.mean(norms <= chi_square_bound(0.3, 2, 0.9)) == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        (gnc, {"loss": "huber"}, "tls or gm"),
        (gnc, {"growth": 1}, "growth"),
        (gnc, {"minimum": 61}, "needs 61"),
        (gnc, {"trusted": [60]}, "selection"),
        (gnc, {"initial": np.full(2, np.nan)}, "NaN"),
        (adapt, {"discount": 1}, "discount"),
        (adapt, {"group": 0}, "group"),
        (adapt, {"bound": np.ones(3)}, "one noise bound or 60"),
    ],
)
def test_bad_arguments_are_named(method, options, cause):
    with pytest.raises(InputError, match=cause):
        Regression(0).run(method, **options)
