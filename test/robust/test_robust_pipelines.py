from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from simsync_ros.geometry import DegenerateError
from simsync_ros.robust import chi_square_bound, filter_then_synchronize, synchronize_with_gnc
from simsync_ros.sim.graphs import SHAPES, pose_errors, simulate
from simsync_ros.sync import synchronize, verify

BOUND = chi_square_bound(0.01 * np.sqrt(2))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("pipeline", "rate"),
    [
        (synchronize_with_gnc, 0.5),
        (filter_then_synchronize, 0.5),
        (partial(filter_then_synchronize, method="teaser"), 0.8),
    ],
    ids=["SIM-Sync-GNC", "GNC+", "TEASER+"],
)
def test_each_pipeline_does_as_well_as_knowing_the_inliers(shape, pipeline, rate):
    simulation = simulate(shape, poses=8, outlier_rate=rate)
    result = pipeline(simulation.problem, BOUND)
    ideal = synchronize(simulation.problem.select(simulation.inliers)).solution
    errors = pose_errors(result.solution, ideal)
    assert errors.rotation_deg < 0.2
    assert errors.translation < 0.03
    assert simulation.inliers[result.inliers].mean() > 0.99
    assert len(result.inliers) > 0.95 * simulation.inliers.sum()
    assert result.certificate.certified
    assert verify(result.problem, result.solution).certified


def scrambled(problem, edges):
    points, rng = problem.points_j.copy(), np.random.default_rng(0)
    for edge in edges:
        rng.shuffle(points[problem.rows(edge)])
    return replace(problem, points_j=points)


def test_an_edge_without_consensus_is_dropped():
    problem = simulate("line", poses=5, points=100, fixed_scale=True).problem
    result = filter_then_synchronize(scrambled(problem, [2]), BOUND)
    assert result.problem.edges.tolist() == np.delete(problem.edges, 2, axis=0).tolist()
    assert (result.solution.scales == 1).all()


def test_a_pose_that_loses_all_its_edges_is_an_error():
    problem = simulate("line", poses=5, points=100).problem
    with pytest.raises(DegenerateError, match="disconnected"):
        filter_then_synchronize(scrambled(problem, np.flatnonzero(problem.edges[:, 1] == 4)), BOUND)
