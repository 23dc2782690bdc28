from dataclasses import replace

import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.sync import PoseGraph, Problem, synchronize
from simsync_ros.sync.reference import solve_relaxation

CLOUD = np.random.default_rng(0).normal(size=(5, 3))
LINE = np.outer(np.arange(5), [0.1, 0.2, 0.3]) + 100
TRIANGLE = Problem.from_matches([(0, 1), (1, 2), (0, 2)], [(CLOUD, CLOUD)] * 3)


def with_value(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": [(0, 1), (2, 3), (3, 2)]}, "disconnected: no path joins node 2"),
        ({"edges": [(0, 1), (1, 1), (0, 2)]}, "edge 1 is a self-edge"),
        ({"edges": [(0, 1), (1, -2), (0, 2)]}, "index -2, out of range"),
        ({"edges": [(0, 1), (1, 10**15), (0, 2)]}, "out of range"),
        ({"edges": [(0, 1), (1, 2.5), (0, 2)]}, "edges must hold integers"),
        ({"edges": [(0, 1), (1,), (0, 2)]}, "different lengths"),
        ({"edges": np.zeros((0, 2))}, "no edges"),
        ({"offsets": [0, 5, 15]}, r"offsets must have shape \(4\)"),
        ({"offsets": [0, 10, 5, 15]}, "offsets must ascend"),
        ({"offsets": [0, 5, 10, 16]}, "offsets must ascend"),
        ({"offsets": [0, 2, 10, 15]}, r"edge 0 \(nodes 0 and 1\) has too few points: 2"),
        ({"offsets": [0, 5, 15, 15]}, "too few points: 0"),
        ({"points_j": np.vstack([CLOUD, LINE, CLOUD])}, r"edge 1 .* are collinear"),
        ({"points_i": np.ones((15, 3))}, "collinear"),
        ({"points_j": CLOUD}, r"points_j must have shape \(15, 3\)"),
        ({"points_i": with_value(TRIANGLE.points_i, 7, np.nan)}, "NaN or infinity in row 7"),
        ({"points_i": TRIANGLE.points_i * 1j}, "real numbers"),
        ({"points_i": TRIANGLE.points_i * 1e200}, "change their unit"),
        ({"weights": np.full(15, 1e-300)}, "change their unit"),
        ({"weights": np.full(15, 1e308)}, "change their unit"),
        ({"weights": with_value(TRIANGLE.weights, 3, -1)}, "weights must not be negative"),
        ({"weights": with_value(TRIANGLE.weights, 3, np.inf)}, "weights holds NaN or infinity"),
        ({"weights": np.arange(15) < 7}, "node 2 to node 0 has an edge with weight on too few"),
        ({"weights": np.zeros(15)}, "too few"),
        ({"regularization": -1}, "regularization must not be negative"),
        ({"regularization": np.nan}, "regularization holds NaN"),
        ({"regularization": 1e308}, "change their unit"),
        ({"fixed_scale": "no"}, "fixed_scale must"),
        ({"fixed_scale": 2}, "true or false"),
    ],
)
@pytest.mark.parametrize("solve", [synchronize, solve_relaxation])
@pytest.mark.filterwarnings("error")
def test_a_bad_problem_gets_a_named_error(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(replace(TRIANGLE, **changes))


def test_weights_may_switch_off_a_redundant_edge():
    broken = replace(TRIANGLE, points_j=with_value(TRIANGLE.points_j, slice(10, 15), CLOUD[::-1]))
    result = synchronize(broken.weighted(np.arange(15) < 10))
    assert result.certificate.certified
    assert result.solution.translations == pytest.approx(0)


def test_selecting_matches_drops_the_edges_left_undetermined():
    kept = TRIANGLE.select(~np.isin(np.arange(15), [0, 5, 6, 7]))
    assert kept.edges.tolist() == [[0, 1], [0, 2]]
    assert kept.offsets.tolist() == [0, 4, 9]
    assert kept.points_i == pytest.approx(np.vstack([CLOUD[1:], CLOUD]))
    with pytest.raises(InputError, match="disconnected"):
        TRIANGLE.select(np.arange(15) < 5)


def test_a_bad_pose_graph_gets_a_named_error():
    graph = PoseGraph([(0, 1), (1, 2)], [np.eye(2)] * 2, np.ones((2, 2)), np.ones(2), np.ones(2))
    with pytest.raises(InputError, match="edge 1 is not a rotation"):
        replace(graph, rotations=[np.eye(2), np.diag([1, -1])])
    with pytest.raises(InputError, match="zero weight"):
        synchronize(graph.weighted(np.array([1, 0])))
    with pytest.raises(InputError, match="rotation_weights must not be negative"):
        replace(graph, rotation_weights=[1, -1])


def test_the_sdp_refuses_a_size_that_would_exhaust_memory():
    chain = Problem.from_matches([(k, k + 1) for k in range(60)], [(CLOUD, CLOUD)] * 60)
    with pytest.raises(InputError, match="limit is 50 poses, got 61"):
        solve_relaxation(chain)
