from dataclasses import replace

import numpy as np
import pytest

from simsync_ros.sim.graphs import simulate
from simsync_ros.sync.search import gauss_newton, newton
from simsync_ros.sync.search.initial import starting_point
from simsync_ros.sync.search.manifold import retract, tangent_basis
from simsync_ros.sync.search.objective import build_objective


@pytest.mark.parametrize("fixed_scale", [False, True])
def test_without_residuals_the_matrix_is_the_curvature_of_the_cost(fixed_scale):
    problem = simulate(
        "circle", 8, 0, points=30, scale_range=(1, 1), fixed_scale=fixed_scale
    ).problem
    objective = build_objective(replace(problem, regularization=200))
    point = starting_point(objective)
    factor = gauss_newton.corotational_factor(objective, point, tangent_basis(objective, point))
    force = np.zeros((7, 6 + (not fixed_scale)))
    force[:, :-3] = 1e-3 * np.random.default_rng(0).normal(size=force[:, :-3].shape)
    step = factor.solve(force)
    assert retract(objective, point, step).cost == pytest.approx(np.vdot(force, step), rel=1e-3)


def test_a_long_ring_with_large_residuals_twists_as_easily_as_the_matrix_says():
    problem = simulate("circle", 600, 0.1, points=30).problem
    objective = build_objective(replace(problem, regularization=200))
    point = newton.minimize(objective, starting_point(objective), np.inf)
    factor = gauss_newton.corotational_factor(objective, point, tangent_basis(objective, point))
    torque = np.zeros((599, 7))
    torque[300, 0] = 1e-3
    step = factor.solve(torque)
    rise = sum(retract(objective, point, way * step).cost - point.cost for way in (1, -1)) / 2
    assert rise == pytest.approx(np.vdot(torque, step), rel=0.1)
