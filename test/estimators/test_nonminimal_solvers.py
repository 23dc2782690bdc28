"""The three solvers without outlier rejection, against ground truth and SciPy's local search."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from simsync_ros.errors import InputError
from simsync_ros.estimators import MeshRegistration, ShapeAlignment, TwoView, minimize
from simsync_ros.estimators.relaxation import Relaxation
from simsync_ros.geometry import DegenerateError, Sim3, align
from simsync_ros.sim.car import car_mesh
from simsync_ros.sim.estimation import CAMERA, mesh_scene, shape_scene, two_view_scene

CUBE = np.random.default_rng(0).uniform(-1, 1, (12, 3))
FLAT = CUBE * (1, 1, 0)
ROD = CUBE * (1, 0, 0)
UP = np.tile([0.0, 0, 1], (12, 1))
POSE = Sim3.from_quaternion([0.1, -0.05, 0.02, 1], [0.6, 0, 0.8])


def turn(parameters):
    return Rotation.from_rotvec(parameters[:3]).as_matrix()


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


# Matches that mean nothing have many local minima. Each function gives such a problem, and its
# residuals in six parameters, written apart from the solver.
def nonsense_mesh(rng):
    points, targets, directions = rng.normal(size=(3, 9, 3))

    def residuals(x):
        offsets = points @ turn(x).T + x[3:] - targets
        to_lines = np.cross(offsets[:2], unit(directions[:2]))
        return np.append(to_lines, np.sum(offsets[2:] * unit(directions[2:]), axis=1))

    return MeshRegistration(points, targets, directions, ["line"] * 2 + ["plane"] * 7), residuals


def nonsense_shape(rng):
    points, features = rng.normal(size=(9, 3)) * (3, 1, 0.3), rng.normal(size=(9, 2))
    return ShapeAlignment(points, features), lambda x: np.ravel(
        x[3] * points @ turn(x)[:2].T + x[4:] - features
    )


def nonsense_views(rng):
    first, second = unit(rng.normal(size=(2, 9, 3)))
    return TwoView(first, second), lambda x: np.sum(
        first * np.cross(unit(x[3:]), second @ turn(x).T), axis=1
    )


every_solver = pytest.mark.parametrize("nonsense", [nonsense_mesh, nonsense_shape, nonsense_views])


def test_mesh_registration_recovers_the_pose():
    scene = mesh_scene(np.random.default_rng(0), car_mesh(), 0, 0, counts=(0, 3, 10))
    fit = scene.matches.solve()
    assert fit.certified
    assert fit.pose.rotation == pytest.approx(scene.truth.rotation, abs=1e-8)
    assert fit.pose.translation == pytest.approx(scene.truth.translation, abs=1e-7)


def test_weighted_point_matches_give_the_closed_form():
    rng = np.random.default_rng(0)
    targets, weights = POSE.apply(CUBE) + rng.normal(0, 0.3, CUBE.shape), rng.uniform(size=12)
    fit = MeshRegistration(CUBE, targets, 0 * UP, ["point"] * 12).solve(weights)
    expected = align(CUBE, targets, weights, fixed_scale=True)
    assert fit.pose.apply(CUBE) == pytest.approx(expected.apply(CUBE), abs=1e-9)


def test_shape_alignment_recovers_the_pose():
    scene = shape_scene(np.random.default_rng(0), CUBE, 0, 0, count=4)
    fit = scene.matches.solve()
    assert fit.certified
    assert fit.pose.scale == pytest.approx(scene.truth.scale)
    assert fit.pose.rotation == pytest.approx(scene.truth.rotation, abs=1e-8)
    assert fit.pose.translation == pytest.approx(scene.truth.translation)


@pytest.mark.parametrize("seed", range(4))
def test_two_view_picks_the_pose_with_the_points_in_front(seed):
    scene = two_view_scene(np.random.default_rng(seed), 0, 0, count=10)
    fit = TwoView(*(CAMERA.rays(pixels)[:, :2] for pixels in scene.matches)).solve()
    assert fit.certified
    assert fit.pose.rotation == pytest.approx(scene.truth.rotation, abs=1e-6)
    assert fit.pose.translation == pytest.approx(unit(scene.truth.translation), abs=1e-6)


@every_solver
@pytest.mark.parametrize("seed", range(2))
def test_cost_and_bound_enclose_the_best_local_minimum(nonsense, seed):
    rng = np.random.default_rng(seed)
    matches, residuals = nonsense(rng)
    best = min(2 * least_squares(residuals, x, method="lm").cost for x in rng.normal(size=(8, 6)))
    fit = matches.solve()
    assert fit.certified
    assert fit.lower_bound <= best
    assert fit.cost == pytest.approx(best, rel=1e-5)
    assert fit.cost == pytest.approx(np.sum(matches.residuals(fit) ** 2))


@every_solver
def test_a_start_from_another_problem_changes_nothing(nonsense):
    rng = np.random.default_rng(1)
    start = None
    for _ in range(6):
        matches, weights = nonsense(rng)[0], 10 ** rng.uniform(-2, 2, 9)
        expected, start = matches.solve(weights), matches.solve(weights, start)
        assert start.cost == pytest.approx(expected.cost)
        assert start.cost == pytest.approx(weights @ matches.residuals(start) ** 2)


@every_solver
def test_a_near_start_spares_the_sdp(nonsense, monkeypatch):
    matches = nonsense(np.random.default_rng(0))[0]
    start = matches.solve()
    monkeypatch.delattr(Relaxation, "solve")
    assert matches.solve(np.linspace(1, 1.01, 9), start).certified


@every_solver
def test_a_local_minimum_is_not_certified(nonsense, monkeypatch):
    rng = np.random.default_rng(2)
    problems = [nonsense(rng)[0] for _ in range(8)]
    optima = [matches.solve().cost for matches in problems]
    monkeypatch.setattr(
        minimize, "_starts", lambda moments: rng.normal(size=(1, sum(map(len, moments))))
    )
    fits = [matches.solve() for matches in problems]
    stuck = [fit.cost > 1.001 * optimum for fit, optimum in zip(fits, optima, strict=True)]
    assert any(stuck)
    assert [not fit.certified for fit in fits] == stuck
    assert all(fit.lower_bound <= optimum for fit, optimum in zip(fits, optima, strict=True))


@every_solver
def test_the_bound_holds_whatever_the_sdp_solver_returns(nonsense, monkeypatch):
    rng = np.random.default_rng(3)
    matches = nonsense(rng)[0]
    optimum, solve = matches.solve().cost, Relaxation.solve

    def inexact(self, cost):
        moments, multipliers = solve(self, cost)
        return moments, multipliers + rng.normal(0, error, len(multipliers))

    def broken(*_, **__):
        raise cvxpy.SolverError

    with monkeypatch.context() as patch:
        patch.setattr(Relaxation, "solve", inexact)
        for error in (1e-6, 1e-3, 1.0):  # noqa: B007
            assert matches.solve().lower_bound <= optimum
    monkeypatch.setattr(cvxpy.Problem, "solve", broken)
    fit = matches.solve()
    assert fit.lower_bound <= optimum <= fit.cost * (1 + 1e-9)


@pytest.mark.parametrize(("length", "origin", "weight"), [(1e-6, 0, 1e-9), (1e3, 1e9, 1e9)])
def test_units_and_a_far_origin_do_not_change_the_verdict(length, origin, weight):
    targets = POSE.apply(CUBE) + np.random.default_rng(0).normal(0, 0.01, CUBE.shape)
    for make in (
        lambda a, b: MeshRegistration(a, b, CUBE[::-1], ["point", "line", "plane"] * 4),
        lambda a, b: ShapeAlignment(a, b[:, :2]),
    ):
        plain = make(CUBE, targets).solve()
        fit = make(length * CUBE + origin, length * targets - origin).solve(np.full(12, weight))
        assert fit.certified
        assert fit.cost / (weight * length**2) == pytest.approx(plain.cost, rel=1e-5)


@every_solver
def test_the_sdp_is_compiled_once_and_shared_safely(nonsense, monkeypatch):
    problems = [nonsense(np.random.default_rng(seed))[0] for seed in range(4)]
    expected = [matches.solve().cost for matches in problems]
    monkeypatch.delattr(cvxpy.Problem, "_construct_chain")
    with ThreadPoolExecutor(4) as pool:
        assert [fit.cost for fit in pool.map(lambda p: p.solve(), problems)] == expected


CORNER = np.eye(3)[np.arange(12) % 3]
AHEAD = CUBE + 4 * UP
WALL = FLAT + 4 * UP


@pytest.mark.parametrize(
    ("matches", "cause"),
    [
        (MeshRegistration(CUBE[:6], CUBE[:6], CUBE[6:], ["plane"] * 6), "7 constraints"),
        (MeshRegistration(CUBE, CUBE, FLAT, ["plane"] * 12), "translation is open"),
        (MeshRegistration(CUBE, CUBE, UP, ["line"] * 12), "translation is open"),
        (MeshRegistration(ROD, POSE.apply(ROD), UP, ["point"] * 12), "several rotations"),
        (MeshRegistration(UP, CUBE, UP, ["point"] * 12), "several rotations"),
        (
            MeshRegistration(CUBE * (1 - CORNER), 0 * UP, CORNER, ["plane"] * 12),
            "several rotations",
        ),
        (MeshRegistration(CUBE[:0], CUBE[:0], CUBE[:0], []), "got 0"),
        (ShapeAlignment(CUBE[:3], CUBE[:3, :2]), "at least 4"),
        (ShapeAlignment(FLAT, POSE.apply(FLAT)[:, :2]), "coplanar"),
        (ShapeAlignment(UP, CUBE[:, :2]), "points all coincide"),
        (ShapeAlignment(CUBE, UP[:, :2]), "features all coincide"),
        (TwoView(AHEAD[:5], POSE.apply(AHEAD[:5])), "at least 6"),
        (TwoView(AHEAD, AHEAD @ POSE.rotation), "only turned"),
        (TwoView(WALL, POSE.apply(WALL)), "plane"),
        (TwoView(UP, UP), "several relative poses"),
    ],
)
def test_degenerate_matches_get_a_named_error(matches, cause):
    with pytest.raises(DegenerateError, match=cause):
        matches.solve()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MeshRegistration(CUBE, CUBE[1:], UP, ["point"] * 12), r"targets .* \(12, 3\)"),
        (lambda: MeshRegistration(CUBE, CUBE, UP, ["edge"] * 12), "'edge'"),
        (lambda: MeshRegistration(CUBE, CUBE, UP, "plane"), "kinds"),
        (lambda: MeshRegistration(CUBE, CUBE, 0 * UP, ["plane"] * 12), "normal .* zero"),
        (lambda: ShapeAlignment(CUBE, CUBE), r"features .* \(12, 2\)"),
        (lambda: ShapeAlignment(CUBE * np.nan, CUBE[:, :2]), "NaN"),
        (lambda: ShapeAlignment([[1, 2, 3], [4]], CUBE[:, :2]), "array of numbers"),
        (lambda: TwoView(CUBE, 0 * UP), "second view .* zero"),
        (lambda: TwoView(CUBE, AHEAD).solve(-np.ones(12)), "negative"),
        (lambda: TwoView(CUBE, AHEAD).solve(np.ones(11)), r"weights .* \(12,\)"),
        (
            lambda: TwoView(CUBE, AHEAD).solve(None, ShapeAlignment(CUBE, CUBE[:, :2]).solve()),
            "another kind",
        ),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
