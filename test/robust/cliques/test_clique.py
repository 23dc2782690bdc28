import networkx as nx
import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.robust import maximum_clique
from simsync_ros.robust.cliques.clique import CliqueBudget


def random_graph(rng, count, density):
    upper = np.triu(rng.random((count, count)) < density, 1)
    return upper | upper.T


def is_clique(adjacency, vertices):
    inside = adjacency[np.ix_(vertices, vertices)] | np.eye(len(vertices), dtype=bool)
    return inside.all() and len(set(vertices)) == len(vertices)


def assert_agrees_with_networkx(adjacency):
    found = maximum_clique(adjacency, time_budget=np.inf)
    graph = nx.from_numpy_array(adjacency & ~np.eye(len(adjacency), dtype=bool))
    assert len(found.vertices) == nx.max_weight_clique(graph, weight=None)[1]
    assert is_clique(adjacency, found.vertices)
    assert not found.timed_out


@pytest.mark.parametrize(
    ("count", "density"),
    [(1, 0.5), (6, 0), (6, 1), (12, 0.5), (45, 0.9), (50, 0.75), (64, 0.6), (65, 0.5), (140, 0.3)],
)
def test_random_graphs_agree_with_networkx(count, density):
    for seed in range(6):
        assert_agrees_with_networkx(random_graph(np.random.default_rng(seed), count, density))


def test_geometric_graphs_full_of_twins_agree_with_networkx():
    for seed in range(8):
        points = np.random.default_rng(seed).integers(5, size=(70, 3))
        assert_agrees_with_networkx(np.linalg.norm(points[:, None] - points, axis=2) <= 2.5)


def test_a_clique_hidden_from_the_greedy_start_is_found():
    rng = np.random.default_rng(0)
    adjacency = np.zeros((260, 260), dtype=bool)
    adjacency[:250, :250] = random_graph(rng, 250, 0.25)
    adjacency[250:, 250:] = True
    assert maximum_clique(adjacency).vertices.tolist() == list(range(250, 260))


def test_an_exhausted_budget_is_reported_with_a_valid_clique():
    adjacency = random_graph(np.random.default_rng(0), 600, 0.9)
    found = maximum_clique(adjacency, time_budget=0.02)
    assert found.timed_out
    assert len(found.vertices) > 30
    assert is_clique(adjacency, found.vertices)


def test_registration_takes_a_large_majority_without_searching_on():
    adjacency = random_graph(np.random.default_rng(0), 900, 0.998)
    budget = CliqueBudget(0)
    assert len(budget.search(adjacency)) > 450
    assert not budget.timed_out


def test_the_empty_graph_has_the_empty_clique():
    assert len(maximum_clique(np.zeros((0, 0))).vertices) == 0


@pytest.mark.parametrize(
    ("adjacency", "budget", "cause"),
    [(np.ones((2, 3)), 1, "square"), (np.tri(3), 1, "symmetric"), (np.eye(2), np.nan, "budget")],
)
def test_bad_input_is_named(adjacency, budget, cause):
    with pytest.raises(InputError, match=cause):
        maximum_clique(adjacency, budget)
