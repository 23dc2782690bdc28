import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.sync import PoseGraph, Solution, SolverOptions, synchronize, verify
from simsync_ros.sync.problems.pose_graph import as_problem, in_space
from simsync_ros.sync.reference import solve_relaxation


def turns(vectors, d):
    return Rotation.from_rotvec(vectors * [d - 2, d - 2, 1]).as_matrix()[:, :d, :d]


def random_graph(d, noise, rng, count=6):
    rotations, positions = turns(rng.normal(size=(count, 3)), d), rng.normal(size=(count, d))
    edges = np.array([(k, (k + ahead) % count) for k in range(count) for ahead in (1, 2)])
    i, j = edges.T
    back = rotations[i].swapaxes(1, 2)
    return PoseGraph(
        edges,
        back @ rotations[j] @ turns(noise * rng.normal(size=(len(i), 3)), d),
        np.einsum("kab,kb->ka", back, positions[j] - positions[i])
        + noise * rng.normal(size=(len(i), d)),
        *10 ** rng.uniform(-1, 1, (2, len(i))),
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("noise", [0.01, 0.2, 1, 3])
def test_cost_and_bound_agree_with_the_objective_and_the_sdp(d, noise):
    graph = random_graph(d, noise, np.random.default_rng(d))
    result, problem = synchronize(graph), as_problem(graph)
    certificate, spatial = result.certificate, in_space(result.solution)
    assert certificate.cost == pytest.approx((graph.residuals(result.solution) ** 2).sum())
    assert certificate.cost == pytest.approx(problem.weights @ problem.residuals(spatial) ** 2)
    assert certificate.lower_bound == pytest.approx(solve_relaxation(problem).value, rel=1e-4)
    assert certificate.certified or noise >= 1
    assert verify(problem, spatial).certified == certificate.certified


def test_zero_weight_removes_a_false_loop():
    graph = random_graph(2, 0, np.random.default_rng(0))
    graph.translations[3] += 50
    result = synchronize(graph.weighted(np.arange(12) != 3))
    assert result.certificate.certified
    assert graph.residuals(result.solution) == pytest.approx(
        (np.arange(12) == 3) * 50 * np.sqrt(2 * graph.translation_weights), abs=1e-8
    )


def test_a_planar_local_minimum_is_refused_and_then_escaped():
    edges, ones = [(k, (k + 1) % 10) for k in range(10)], np.ones(10)
    graph = PoseGraph(edges, [np.eye(2)] * 10, np.zeros((10, 2)), ones, ones)
    twist = Solution(
        ones, turns(np.outer(np.arange(10) * np.pi / 5, [0, 0, 1]), 2), np.zeros((10, 2))
    )
    assert not synchronize(graph, twist, SolverOptions(max_rank=0)).certificate.certified
    assert synchronize(graph, twist).certificate.cost < 1e-20


@pytest.mark.parametrize(
    ("name", "published"),
    [("sphere2500", 1687), ("parking-garage", 1.263), ("intel", 52.35), ("CSAIL", 31.70)],
)
def test_the_published_optima_are_certified(shared, name, published):
    certificate = synchronize(read_g2o(shared(f"data/pose_graphs/{name}.g2o")).graph).certificate
    assert certificate.certified
    assert float(f"{certificate.cost:.4g}") == published
