"""Keeping scales from contracting.

Shrinking every node but the anchor shrinks the residuals, so the plain cost rewards it. The cure
is to bring all points into one gauge first, and then to regularise the scales towards 1.
"""

from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.sync.problems.matches import compress
from simsync_ros.sync.problems.problem import Problem
from simsync_ros.sync.search.initial import average_scales
from simsync_ros.sync.search.objective import build_objective


def automatic_regularization(problem: Problem) -> float:
    """A lambda for points that already share a gauge: the mean weighted spread of a node's points.

    The penalty is then about as stiff as a node's edges, whatever the units. Residuals that are a
    share rho of the points' extent contract the scales by about rho^2 / 8.
    """
    if problem.fixed_scale:
        return 0.0
    matches = compress(problem.offsets, problem.points_i, problem.points_j, problem.weights)
    return float(matches.spread.sum()) / problem.node_count


def balance(problem: Problem) -> tuple[Problem, Array]:
    """The problem with node k's points multiplied by `factors[k]` and lambda set, and the factors.

    A scale s of the new problem is `s * factors[k]` for the old points. Fixed scale is left alone.
    """
    if problem.fixed_scale:
        return problem, np.ones(problem.node_count)
    factors = average_scales(build_objective(problem))
    of_i, of_j = (np.repeat(factors[ends], np.diff(problem.offsets)) for ends in problem.edges.T)
    points_i, points_j = problem.points_i * of_i[:, None], problem.points_j * of_j[:, None]
    rescaled = replace(problem, points_i=points_i, points_j=points_j)
    return replace(rescaled, regularization=automatic_regularization(rescaled)), factors
