"""A wrong "certified" must not happen. The references are cvxpy and rational arithmetic."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sync.sync_cases import exact_cost, random_poses, restated, twisted_ring, walk

from simsync_ros.errors import InputError
from simsync_ros.sim.graphs import SHAPES, simulate
from simsync_ros.sync import Problem, Solution, SolverOptions, balance, synchronize, verify
from simsync_ros.sync.reference import solve_relaxation
from simsync_ros.sync.scaling import automatic_regularization
from simsync_ros.sync.search.dual import dual_value, lower_bound, multipliers
from simsync_ros.sync.search.initial import starting_point
from simsync_ros.sync.search.objective import build_objective

LOCAL = SolverOptions(max_rank=0)
RESTATEMENTS = [
    {},
    {"unit": 1e3},
    {"unit": 1e-4},
    {"weight": 1e-14},
    {"weight": 1e12},
    {"origin": 5e6},
    {"unit": 1e3, "weight": 1e-9, "origin": 1e8},
]


def hard_problem(seed):
    rng = np.random.default_rng(seed)
    noise, outliers = (0.01, 0.3, 1, 2, 3)[seed % 5], (0, 0, 0, 0.3)[seed % 4]
    mode, decades = ("free", "regularized", "fixed")[seed % 3], rng.choice([0, 2, 5])
    shape, poses = rng.choice(SHAPES), rng.integers(2, 8)
    problem = simulate(
        shape, poses, noise, outliers, 40, fixed_scale=mode == "fixed", seed=seed
    ).problem
    by_edge = np.repeat(
        rng.uniform(-decades, decades, len(problem.edges)), np.diff(problem.offsets)
    )
    problem = problem.weighted(10 ** (by_edge + rng.uniform(-1, 1, len(by_edge))))
    if mode == "regularized":
        weight = automatic_regularization(problem) * 10 ** rng.uniform(-4, 2)
        problem = replace(problem, regularization=weight)
    return problem, rng


def nudged(solution, angle, node=3):
    rotations = solution.rotations.copy()
    rotations[node] = rotations[node] @ Rotation.from_rotvec([0, 0, angle]).as_matrix()
    return replace(solution, rotations=rotations)


@pytest.mark.parametrize("seed", range(36))
def test_no_bound_exceeds_the_sdp_and_the_staircase_reaches_it(seed):
    problem, rng = hard_problem(seed)
    sdp, objective = solve_relaxation(problem), build_objective(problem)
    # Clarabel's accuracy is relative to the data, and not to the optimum.
    accuracy = 1e-6 * sdp.value + 1e-10 * objective.stiffness.sum()
    for _ in range(3):
        start = random_poses(problem.node_count, rng)
        assert (
            lower_bound(objective, starting_point(objective, start)).value <= sdp.value + accuracy
        )
        local = synchronize(problem, start, LOCAL).certificate
        assert local.lower_bound <= sdp.value + accuracy
        assert not local.certified or local.cost <= sdp.value * (1 + 1e-6) + accuracy

    result = synchronize(problem, start)
    certificate = result.certificate
    assert sdp.value * (1 - 1e-3) - accuracy <= certificate.lower_bound <= sdp.value + accuracy
    assert certificate.cost == pytest.approx(exact_cost(problem, result.solution), rel=1e-10)
    assert certificate.cost <= sdp.cost * (1 + 1e-6)
    assert np.linalg.det(result.solution.rotations) == pytest.approx(1)
    if certificate.certified:
        assert certificate.cost <= sdp.value * (1 + 1e-6) + accuracy
    else:
        assert sdp.cost > sdp.value * (1 + 1e-7)
    assert verify(problem, result.solution).certified == certificate.certified


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 10])
def test_any_multipliers_give_a_valid_bound(seed):
    problem, rng = hard_problem(seed)
    objective, result = build_objective(problem), synchronize(problem)
    optimum, cost = starting_point(objective, result.solution), result.certificate.cost
    elsewhere = starting_point(objective, random_poses(problem.node_count, rng))
    finite = 0
    for _ in range(20):
        blocks = multipliers(objective, optimum) * rng.uniform(
            0, 1.2, (problem.node_count - 1, 1, 1)
        )
        if bound := dual_value(objective, optimum, blocks):
            finite += 1
            assert bound.value <= cost * (1 + 1e-12)
            # The dual function does not depend on the point at which it is worked out.
            other = dual_value(objective, elsewhere, blocks).value
            assert bound.value - 1e-4 * elsewhere.cost <= other <= bound.value + 1e-9 * cost
    assert finite


@pytest.mark.parametrize("change", RESTATEMENTS)
def test_a_local_minimum_is_not_certified(change):
    problem, twist = restated(*twisted_ring(), **change)
    stuck = synchronize(problem, twist, LOCAL)
    assert stuck.certificate.cost == pytest.approx(exact_cost(problem, twist), rel=1e-6)
    assert not stuck.certificate.certified
    assert not verify(problem, stuck.solution).certified
    assert synchronize(problem, twist).solution.rotations == pytest.approx(
        np.tile(np.eye(3), (12, 1, 1)), abs=1e-6
    )


@pytest.mark.parametrize("decades", np.arange(8, 23, 0.5))
def test_a_local_minimum_cannot_hide_in_the_rounding_of_stiff_edges(decades):
    ring, twist = twisted_ring(6)
    cloud = np.random.default_rng(int(2 * decades)).normal(size=(5, 3))
    soft = [(ring.points_i[:6], ring.points_j[:6])] * 6
    stiff = [(cloud, cloud, np.full(5, 10**decades))] * 6
    edges = [*ring.edges, *((node, node + 6) for node in range(6))]
    problem = Problem.from_matches(edges, soft + stiff, fixed_scale=True)
    doubled = Solution(np.ones(12), np.tile(twist.rotations, (2, 1, 1)), np.zeros((12, 3)))
    certificate = verify(problem, doubled, LOCAL)
    assert not certificate.certified
    assert certificate.lower_bound < 1e-3 * certificate.cost  # the optimum is 0


@pytest.mark.parametrize("change", RESTATEMENTS)
@pytest.mark.parametrize("fixed_scale", [False, True])
def test_the_verdict_does_not_depend_on_unit_weight_or_origin(change, fixed_scale):
    plain = balance(simulate("circle", 8, points=30, fixed_scale=fixed_scale).problem)[0]
    optimum = synchronize(plain).solution
    problem, solution = restated(plain, optimum, **change)
    assert synchronize(problem).certificate.certified
    certificate = verify(problem, solution)
    assert certificate.certified
    assert certificate.cost == pytest.approx(exact_cost(problem, solution), rel=1e-8, abs=0)
    assert not verify(*restated(plain, nudged(optimum, 1e-4), **change)).certified

    loose = simulate("grid", 6, 3.0, points=20, fixed_scale=fixed_scale).problem
    before = synchronize(loose)
    after = synchronize(restated(loose, before.solution, **change)[0]).certificate
    assert not before.certificate.certified
    assert not after.certified


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-10, 1e-7, 1e-4])
@pytest.mark.parametrize("stride", [0, 0.3])
def test_nearly_exact_data_with_large_weights_does_not_cancel(noise, stride):
    problem, truth = walk(40, noise, stride=stride, weight=1e6, matches=5)
    problem = replace(problem, regularization=automatic_regularization(problem))
    result = synchronize(problem)
    assert result.certificate.certified
    exact = exact_cost(problem, result.solution)
    assert result.certificate.cost == pytest.approx(exact, rel=1e-4, abs=1e-16)
    assert result.certificate.lower_bound <= exact_cost(problem, truth) + 1e-16
    assert not verify(problem, nudged(result.solution, max(noise, 1e-9))).certified


@pytest.fixture(scope="module")
def solved():
    problem = simulate("circle", 6, points=30).problem
    return problem, synchronize(problem).solution


def changed(solution, field, index, value):
    array = getattr(solution, field).copy()
    array[index] = value(array[index])
    return replace(solution, **{field: array})


@pytest.mark.parametrize(
    ("field", "index", "value", "reason"),
    [
        ("rotations", 2, lambda r: -r, "node 2 is a reflection"),
        ("rotations", 2, lambda r: r * (1 + 1e-7), "node 2 is not orthogonal"),
        ("rotations", 2, lambda r: 0 * r, "node 2 is not orthogonal"),
        ("scales", 2, lambda s: 0, "not positive"),
        ("scales", 2, lambda s: -s, "not positive"),
        ("scales", 2, lambda s: s * 1.001, "exceeds the lower bound"),
        ("scales", 2, lambda s: 1e40, "exceeds the lower bound"),
        ("scales", 0, lambda s: 0.999, "anchor"),
        ("translations", slice(None), lambda t: t + 1, "anchor"),
        ("translations", 4, lambda t: t + 1e-3, "exceeds the lower bound"),
        ("translations", slice(1, None), lambda t: t + 1e30, "exceeds the lower bound"),
    ],
)
def test_verify_refuses_tampered_poses(solved, field, index, value, reason):
    problem, solution = solved
    certificate = verify(problem, changed(solution, field, index, value))
    assert not certificate.certified
    assert reason in certificate.reason
    assert certificate.lower_bound == pytest.approx(exact_cost(problem, solution))


def test_verify_refuses_infeasible_poses_that_cost_no_more_than_the_optimum(solved):
    problem, solution = solved
    scales, rotations, translations = solution.scales, solution.rotations, solution.translations
    turn, signs = Rotation.from_rotvec([0, 1, 0]).as_matrix(), np.array([1, 1, -1, 1, 1, 1])
    for cheat in (
        Solution(1e-3 * scales, rotations, 1e-3 * translations),
        Solution(scales, turn @ rotations, translations @ turn.T),
        Solution(signs * scales, signs[:, None, None] * rotations, translations),
        Solution(np.ones(6), scales[:, None, None] * rotations, translations),
    ):
        assert exact_cost(problem, cheat) <= exact_cost(problem, solution) * (1 + 1e-9)
        assert not verify(problem, cheat).certified
    assert "scale is fixed" in verify(replace(problem, fixed_scale=True), solution).reason


def test_verify_names_a_solution_that_is_none(solved):
    problem, solution = solved
    with pytest.raises(InputError, match="5 poses in 3D, and the problem 6"):
        verify(problem, Solution(*(values[:5] for values in vars(solution).values())))
    with pytest.raises(InputError, match="overflows"):
        verify(problem, changed(solution, "scales", 1, lambda s: 1e300))
    with pytest.raises(InputError, match="translations holds NaN"):
        changed(solution, "translations", 1, lambda t: np.nan)


def test_mirrored_matches_are_not_certified_by_their_reflection():
    cloud = np.random.default_rng(0).normal(size=(20, 3))
    result = synchronize(Problem.from_matches([(0, 1)], [(cloud, cloud * [1, 1, -1])]))
    assert np.linalg.det(result.solution.rotations) == pytest.approx(1)
    assert not result.certificate.certified
    assert result.certificate.lower_bound == pytest.approx(0, abs=1e-9)
