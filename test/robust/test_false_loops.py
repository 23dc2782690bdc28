import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.robust import reject_false_loops
from simsync_ros.robust.loops import LOOP_METHODS
from simsync_ros.sim.loops import position_error, spiral_graph, with_false_loops
from simsync_ros.sync import PoseGraph, synchronize, verify


@pytest.fixture(scope="module")
def spiral():
    return spiral_graph(np.random.default_rng(0), laps=3, poses_per_lap=25)


@pytest.mark.parametrize("method", LOOP_METHODS)
def test_exactly_the_false_loops_are_rejected(spiral, method):
    spoiled = with_false_loops(np.random.default_rng(1), spiral, 0.7)
    result = reject_false_loops(spoiled, method=method)
    assert result.inliers.tolist() == list(range(len(spiral.edges)))
    assert position_error(result.solution, synchronize(spiral).solution) < 1e-4
    assert result.certificate.certified
    assert verify(result.problem, result.solution).certified


@pytest.mark.parametrize("name", ["intel", "CSAIL"])
def test_the_benchmarks_survive_70_percent_false_loops(shared, name):
    graph = read_g2o(shared(f"data/pose_graphs/{name}.g2o")).graph
    result = reject_false_loops(with_false_loops(np.random.default_rng(1), graph, 0.7))
    assert result.inliers.max() < len(graph.edges)
    assert position_error(result.solution, synchronize(graph).solution) < 0.02


def line_with_loop(length, loop_length, loop_weight):
    """Odometry of unit steps and weights, and one loop from end to end."""
    edges = [(k, k + 1) for k in range(length)] + [(0, length)]
    weights = np.r_[np.ones(length), loop_weight]
    translations = np.c_[np.r_[np.ones(length), loop_length], np.zeros(length + 1)]
    return PoseGraph(edges, np.tile(np.eye(2), (length + 1, 1, 1)), translations, weights, weights)


@pytest.mark.parametrize(("stretch", "kept"), [(4, True), (5, False)])
def test_a_loop_is_charged_for_the_bending_that_it_causes(stretch, kept):
    # Springs in series: the loop costs stretch^2 / 20.01 in all, and has almost no residual.
    result = reject_false_loops(line_with_loop(20, 20 + stretch, 100), noise_bound=1.0)
    assert (20 in result.inliers) == kept


def test_a_trusted_loop_is_never_rejected():
    result = reject_false_loops(line_with_loop(20, 90, 1), 1.0, trusted=np.ones(21, dtype=bool))
    assert len(result.inliers) == 21


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "teaser"}, "one of gnc-tls"),
        ({"noise_bound": -1}, "positive"),
        ({"trusted": []}, "trusted edges must connect"),
        ({"trusted": [0, 2, 3]}, "trusted edges must connect"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        reject_false_loops(line_with_loop(4, 4, 1), **options)
