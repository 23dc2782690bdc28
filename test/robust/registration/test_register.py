import tracemalloc

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.geometry import align
from simsync_ros.io.formats.ply import read_points
from simsync_ros.robust import chi_square_bound, register
from simsync_ros.robust.registration.methods import METHODS
from simsync_ros.sim.matches import SIGMA, gmcr_matches, in_unit_cube, lumpy_shape, noisy_matches

BOUND = chi_square_bound(SIGMA)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_method = pytest.mark.parametrize("method", METHODS)


def simulated(count=100, rate=0.4, seed=0, fixed_scale=False, shape=None):
    shape = lumpy_shape() if shape is None else shape
    return noisy_matches(np.random.default_rng(seed), shape, count, rate, fixed_scale=fixed_scale)


@pytest.fixture(scope="module")
def bunny(shared):
    return in_unit_cube(read_points(shared("data/meshes/bun_zipper_res3.ply")))


@pytest.mark.parametrize(
    ("method", "count", "rate", "fixed_scale"),
    [
        *((method, 100, 0.8, True) for method in ("gnc-tls", "gnc-gm", "adapt")),
        *((method, 100, 0.5, False) for method in ("gnc-tls", "gnc-gm", "adapt")),
        ("teaser", 100, 0.95, True),
        ("teaser", 1000, 0.99, True),
        ("teaser", 100, 0.9, False),
        ("gmcr", 80, 0.8, False),
    ],
)
def test_the_bunny_survives_its_outliers_in_19_of_20_runs(bunny, method, count, rate, fixed_scale):
    successes = 0
    for seed in range(20):
        truth = simulated(count, rate, seed, fixed_scale, bunny)
        found = register(truth.source, truth.target, BOUND, method, fixed_scale)
        rotation, distance = truth.errors(found.transform)
        successes += rotation < 5 and distance < 0.05
    assert successes >= 19


@pytest.mark.parametrize("method", ["teaser", "gmcr"])
@pytest.mark.parametrize("case", [1, 3, 4, 6])
def test_the_teaser_references_are_matched(shared, method, case):
    folder = shared(f"data/registration/benchmark_{case}")
    bound = float((folder / "parameters.txt").read_text().split()[-1])
    found = register(
        read_points(folder / "src.ply"), read_points(folder / "dst.ply"), bound, method
    )
    for name, ours in zip("sRt", vars(found.transform).values(), strict=True):
        truth, theirs = (
            np.loadtxt(folder / f"{name}_{k}.csv", delimiter=",") for k in ("ref", "est")
        )
        assert np.linalg.norm(ours - truth) <= 1.5 * np.linalg.norm(theirs - truth) + 1e-6


@each_method
@pytest.mark.parametrize("fixed_scale", [False, True])
def test_the_result_is_the_least_squares_fit_of_the_true_inliers(method, fixed_scale):
    truth = simulated(fixed_scale=fixed_scale)
    found = register(truth.source, truth.target, BOUND, method, fixed_scale)
    ideal = align(truth.source[truth.inliers], truth.target[truth.inliers], fixed_scale=fixed_scale)
    assert (found.status, found.timed_out) == ("ok", False)
    assert found.inliers.tolist() == truth.inliers.tolist()
    assert found.transform.apply(truth.source) == pytest.approx(ideal.apply(truth.source))
    assert 0 < found.rejection_bound < 1e-3


@each_method
def test_each_match_has_its_own_bound(method):
    truth = simulated(rate=0)
    target, bounds = truth.target.copy(), np.full(100, BOUND)
    target[:20] += 0.3
    bounds[:10] = 1.0
    found = register(truth.source, target, bounds, method)
    assert found.inliers.tolist() == [*range(10), *range(20, 100)]
    assert truth.errors(found.transform)[1] < 0.005


@each_method
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 5e6)])
def test_units_and_a_distant_origin_change_nothing(method, unit, origin):
    truth = simulated()
    found = register(truth.source + origin, unit * truth.target - origin, unit * BOUND, method)
    assert found.inliers.tolist() == truth.inliers.tolist()


@each_method
def test_wild_points_and_repeated_ends_do_not_mislead(method):
    truth = simulated(rate=0)
    source, target = truth.source.copy(), truth.target.copy()
    source[0] = target[0] = 1e9
    source[1:10], target[10:35] = source[50], target[60]
    inliers = register(source, target, BOUND, method).inliers
    assert inliers[0] > 0
    assert inliers[-65:].tolist() == list(range(35, 100))


@each_method
@pytest.mark.parametrize("count", [3, 4, 6])
def test_a_few_clean_matches_are_enough(method, count):
    for seed in range(5):
        truth = simulated(count, 0, seed)
        assert len(register(truth.source, truth.target, BOUND, method).inliers) == count


@each_method
@pytest.mark.parametrize("fixed_scale", [False, True])
def test_unrelated_points_have_no_consensus(method, fixed_scale):
    for seed, bound in enumerate([0.001, 0.05, 0.3]):
        source, target = np.random.default_rng(seed).random((2, 40, 3))
        found = register(source, target, bound, method, fixed_scale)
        assert (found.status, found.transform, len(found.inliers)) == ("no-consensus", None, 0)


@each_method
def test_repeating_wrong_matches_makes_no_consensus(method):
    source, target = np.tile(np.random.default_rng(0).random((2, 12, 3)), (1, 5, 1))
    assert register(source, target, BOUND, method, fixed_scale=True).status == "no-consensus"


@each_method
@pytest.mark.parametrize(
    "points",
    [np.zeros((0, 3)), np.eye(3)[:2], np.ones((9, 3)), np.outer(np.arange(9), [1, 2, 3])],
    ids=["none", "two", "equal", "collinear"],
)
@pytest.mark.parametrize("fixed_scale", [False, True])
def test_degenerate_points_give_a_status(method, points, fixed_scale):
    found = register(points, points + 1, BOUND, method, fixed_scale)
    assert (found.status, found.transform) == ("degenerate", None)


@pytest.mark.parametrize("method", ["gnc-tls", "teaser"])
def test_a_line_blurred_by_noise_gives_no_transform(method):
    rng = np.random.default_rng(0)
    source, target = np.outer(rng.random(40), [1, 2, 3]) + rng.normal(0, SIGMA / 2, (2, 40, 3))
    assert register(source, target, BOUND, method).transform is None


def test_gmcr_survives_structured_outliers():
    for seed in range(4):
        truth = gmcr_matches(np.random.default_rng(seed), lumpy_shape(), 90, 0.5, structured=True)
        assert truth.errors(register(truth.source, truth.target, 0.07, "gmcr").transform)[1] < 0.3


@pytest.mark.parametrize("method", ["teaser", "gmcr"])
def test_a_spent_budget_is_reported(method):
    source, target = np.random.default_rng(0).random((2, 300, 3))
    found = register(source, target, 0.1, method, time_budget=0)
    assert found.timed_out
    assert found.transform is None


def test_50000_matches_are_handled_or_refused_by_name():
    truth = simulated(50_000, 0.5)
    register(truth.source[:50], truth.target[:50], BOUND)
    tracemalloc.start()
    found = register(truth.source, truth.target, BOUND)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert truth.errors(found.transform)[0] < 0.1
    assert peak < 50e6
    for method in ("teaser", "gmcr"):
        with pytest.raises(InputError, match="limit is 10000 matches, got 50000"):
            register(truth.source, truth.target, BOUND, method)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"source": np.ones((4, 2))}, r"shape \(n, 3\)"),
        ({"source": np.ones((5, 3))}, "source has 5 points and the target 4"),
        ({"target": np.full((4, 3), np.nan)}, "target point 0"),
        ({"target": np.full((4, 3), 1e200)}, "at most 1e.30"),
        ({"noise_bound": 0}, "positive"),
        ({"noise_bound": [1, 1, np.nan, 1]}, "got nan"),
        ({"method": "ransac"}, "one of gnc-tls"),
        ({"time_budget": -1}, "budget"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        register(**{"source": np.eye(4, 3), "target": np.eye(4, 3), "noise_bound": 1, **change})
