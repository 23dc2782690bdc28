from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sync.sync_cases import exact_cost, random_poses, twisted_ring, walk

from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError, align
from simsync_ros.sim.graphs import SHAPES, pose_errors, simulate
from simsync_ros.sync import (
    IncrementalSolver,
    Problem,
    Solution,
    SolverOptions,
    balance,
    synchronize,
    verify,
)
from simsync_ros.sync.reference import solve_relaxation
from simsync_ros.sync.search.initial import starting_point
from simsync_ros.sync.search.objective import build_objective
from simsync_ros.sync.search.staircase import climb
from simsync_ros.sync.search.window import absorb_new_nodes


def matches_of(problem, mask):
    rows = map(problem.rows, np.flatnonzero(mask))
    return [(problem.points_i[r], problem.points_j[r], problem.weights[r]) for r in rows]


def first_nodes(problem, count):
    mask = problem.edges.max(axis=1) < count
    return Problem.from_matches(
        problem.edges[mask], matches_of(problem, mask), problem.regularization, problem.fixed_scale
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("settings", [{}, {"regularization": 30.0}, {"fixed_scale": True}])
def test_the_sparse_solver_and_the_papers_sdp_agree(shape, settings):
    problem = replace(simulate(shape, 7, 0.05, points=100).problem, **settings)
    result, sdp = synchronize(problem), solve_relaxation(problem)
    assert result.certificate.certified
    assert sdp.suboptimality < 1e-6
    assert result.certificate.cost == pytest.approx(sdp.value, rel=1e-6)
    for field, values in vars(result.solution).items():
        assert values == pytest.approx(getattr(sdp.solution, field), abs=1e-3)


def test_two_nodes_give_the_closed_form_alignment():
    problem = simulate("circle", 2, 0.3, points=50).problem
    expected, solution = align(problem.points_j, problem.points_i), synchronize(problem).solution
    assert solution.scales[1] == pytest.approx(expected.scale)
    assert solution.rotations[1] == pytest.approx(expected.rotation)
    assert solution.translations[1] == pytest.approx(expected.translation)


@pytest.mark.parametrize("seed", range(6))
def test_the_staircase_alone_gets_from_a_random_start_to_the_optimum(seed):
    problem = simulate("circle", 30, 0.1, points=40, fixed_scale=seed % 2, seed=seed).problem
    objective = build_objective(balance(problem)[0] if seed % 3 else problem)
    start = starting_point(objective, random_poses(30, np.random.default_rng(seed)))
    outcome = climb(objective, start, 10, np.inf)
    assert not outcome.cause
    usual = climb(objective, starting_point(objective), 3, np.inf)
    assert outcome.point.cost == pytest.approx(usual.point.cost)


def test_the_staircase_untwists_a_ring_that_rank_three_cannot():
    problem, twist = twisted_ring()
    objective = build_objective(problem)
    start = starting_point(objective, twist)
    assert climb(objective, start, 3, np.inf).point.cost > 1
    assert climb(objective, start, 10, np.inf).point.cost < 1e-18


def test_without_time_the_result_is_feasible_and_says_why_it_is_not_certified():
    problem = simulate("grid", 20, 3.0, points=40, fixed_scale=True).problem
    result = synchronize(problem, options=SolverOptions(time_budget=0))
    assert "time budget" in result.certificate.reason
    assert not result.certificate.certified
    assert result.certificate.cost == pytest.approx(exact_cost(problem, result.solution))
    later = verify(problem, result.solution)
    assert "not tight" in later.reason
    assert 0 <= result.certificate.lower_bound <= later.lower_bound < later.cost


@pytest.mark.parametrize("fixed_scale", [False, True])
def test_exactly_coplanar_points_are_certified(fixed_scale):
    problem = replace(walk(20, 0.01, thickness=0)[0], fixed_scale=fixed_scale)
    assert synchronize(problem).certificate.certified


def test_a_ring_whose_scales_all_but_vanish_is_certified():
    result = synchronize(simulate("circle", 600, 0.2, points=30).problem)
    assert result.solution.scales.min() < 1e-5
    assert result.certificate.certified


def test_damping_recovers_where_gauss_newton_overshoots():
    problem = simulate("grid", 400, points=100, seed=2120854449).problem
    assert synchronize(replace(problem, regularization=200)).certificate.certified


def test_a_wall_flatter_than_its_noise_is_reported_as_not_tight():
    problem = walk(30, 1e-9, thickness=0.003)[0]
    noise = 0.01 * np.random.default_rng(0).normal(size=(2, *problem.points_i.shape))
    problem = replace(
        problem, points_i=problem.points_i + noise[0], points_j=problem.points_j + noise[1]
    )
    assert "not tight" in synchronize(balance(problem)[0]).certificate.reason


def test_a_node_too_light_to_show_in_the_cost_is_still_placed():
    problem, truth = walk(8, 1e-3)
    light = np.where(problem.match_nodes()[1] == 7, 1e-14, 1)
    guess = replace(truth, rotations=truth.rotations.copy())
    guess.rotations[7] = Rotation.from_rotvec([1, 0, 0]).as_matrix()
    result = synchronize(problem.weighted(light), guess)
    assert result.certificate.certified
    assert result.solution.translations[7] == pytest.approx(truth.translations[7], abs=0.02)


@pytest.mark.parametrize("known", [0, 1, 100, 299, 300])
def test_a_guess_in_another_frame_with_fewer_nodes_leads_to_the_same_optimum(known):
    problem = balance(walk(300, 0.01, matches=8)[0])[0]
    cold = synchronize(problem)
    scales, rotations, translations = (values[:known] for values in vars(cold.solution).values())
    turn = Rotation.from_rotvec([1, 2, 0]).as_matrix()
    guess = Solution(3 * scales, np.float32(turn @ rotations), 3 * translations @ turn.T + 7)
    warm = synchronize(problem, guess)
    assert warm.certificate.certified
    assert warm.certificate.cost == pytest.approx(cold.certificate.cost, rel=1e-6)
    assert verify(problem, warm.solution).certified


@pytest.mark.parametrize("settings", [{"regularization": 1e7}, {"fixed_scale": True}])
def test_a_window_absorbs_a_new_keyframe_and_leaves_the_rest_alone(settings):
    problem = replace(walk(300, 0.01, matches=8)[0], **settings)
    before = synchronize(first_nodes(problem, 298)).solution
    point = absorb_new_nodes(build_objective(problem), before, np.inf)
    assert point.frames[:200] == pytest.approx(before.rotations[:200], abs=1e-14)
    assert point.cost == pytest.approx(synchronize(problem).certificate.cost, rel=1e-7)


def test_a_change_outside_the_window_is_not_missed():
    problem = balance(walk(300, 0.01, matches=8)[0])[0]
    stale = synchronize(first_nodes(problem, 299)).solution
    stale.translations[50:] += 0.01
    warm = synchronize(problem, stale).certificate
    assert warm.cost == pytest.approx(synchronize(problem).certificate.cost, rel=1e-9)


def test_adding_keyframes_and_a_loop_one_by_one_matches_solving_at_once():
    problem = balance(simulate("circle", 280, points=30).problem)[0]
    solver = IncrementalSolver(first_nodes(problem, 270))
    with pytest.raises(DegenerateError, match="disconnected"):
        solver.add([(269, 271)], matches_of(problem, [True]))
    for node in range(270, 280):
        new = problem.edges[:, 1] == node
        result = solver.add(problem.edges[new], matches_of(problem, new))
        assert result.certificate.certified
    assert result.certificate.cost == pytest.approx(synchronize(problem).certificate.cost, rel=1e-6)
    assert verify(problem, solver.result.solution).certified


def test_an_unusable_guess_or_budget_is_named():
    problem, truth = walk(4, 0.01)
    with pytest.raises(InputError, match="5 poses"):
        synchronize(problem, walk(5, 0.01)[1])
    with pytest.raises(InputError, match="scale of -1"):
        synchronize(problem, replace(truth, scales=-truth.scales))
    with pytest.raises(InputError, match="time budget"):
        SolverOptions(time_budget=np.nan)


@pytest.mark.parametrize("shape", SHAPES)
def test_balancing_stops_contraction_whatever_the_scales(shape):
    world = simulate(shape, 300, 0.02, points=100, scale_range=(0.2, 5))
    plain = synchronize(world.problem).solution
    assert (plain.scales / world.truth.scales).mean() < 0.6

    problem, factors = balance(world.problem)
    result = synchronize(problem)
    assert result.certificate.certified
    assert result.solution.scales == pytest.approx(1, abs=0.02)
    assert (result.solution.scales * factors / world.truth.scales).mean() == pytest.approx(
        1, abs=0.05
    )
    errors = [pose_errors(each, world.truth).translation for each in (result.solution, plain)]
    assert errors[0] < errors[1] / 4
