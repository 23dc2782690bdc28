import numpy as np
import pytest
from scipy import sparse

from simsync_ros.errors import InputError
from simsync_ros.sync.sparse.cholesky import factorize, solve_spd
from simsync_ros.sync.sparse.elimination import analyse


def block_matrix(count, edge_count, size, rng):
    """Repeated and reversed pairs, isolated nodes, and pairs with the left-out node -1."""
    pairs = rng.integers(-1, count, (edge_count, 2))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    coupling = rng.normal(size=(len(pairs), size, size))
    dense = np.zeros((count + 1, size, count + 1, size))
    for (i, j), block in zip(pairs, coupling, strict=True):
        dense[i, :, j] += block
        dense[j, :, i] += block.T
    dense = dense[:count, :, :count].reshape(count * size, -1)
    return pairs, coupling, dense, -np.linalg.eigvalsh(dense)[0]


@pytest.mark.parametrize(
    ("count", "edge_count", "size"),
    [(1, 3, 3), (2, 9, 1), (30, 25, 4), (60, 70, 7), (60, 900, 2), (300, 700, 1)],
)
def test_solves_and_decides_definiteness_as_dense_algebra_does(count, edge_count, size):
    rng = np.random.default_rng(count)
    pairs, coupling, dense, critical = block_matrix(count, edge_count, size, rng)
    pattern, identities = analyse(count, pairs), np.tile(np.eye(size), (count, 1, 1))
    assert factorize(pattern, (critical - 1e-9) * identities, coupling) is None
    assert factorize(pattern, (critical + 1e-9) * identities, coupling) is not None

    factor, rhs = (
        factorize(pattern, (critical + 1) * identities, coupling),
        rng.normal(size=(2, count, size)),
    )
    expected = np.linalg.solve(dense + (critical + 1) * np.eye(len(dense)), rhs.reshape(2, -1).T).T
    assert factor.solve(rhs).reshape(2, -1) == pytest.approx(expected, abs=1e-10)
    assert (factor.forward(rhs[0]) ** 2).sum() == pytest.approx(rhs[0].ravel() @ expected[0])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_non_finite_matrix_is_not_definite(value):
    pattern, diagonal = analyse(2, np.array([[0, 1]])), np.tile(np.eye(2), (2, 1, 1))
    assert factorize(pattern, diagonal, np.full((1, 2, 2), value)) is None
    diagonal[1, 1, 1] = value
    assert factorize(pattern, diagonal, np.zeros((1, 2, 2))) is None


def test_the_order_spares_a_star_its_fill():
    spokes = np.column_stack([np.zeros(499, int), np.arange(1, 500)])
    assert analyse(500, spokes).first_block[-1] < 3 * 500


@pytest.mark.parametrize("count", [20, 700])
@pytest.mark.parametrize("columns", [(), (3,)])
def test_solve_spd_on_small_and_large_matrices(count, columns):
    root = sparse.random(count, count, 2 / count, random_state=0)
    matrix = (root @ root.T + sparse.eye(count)).tocsr()
    rhs = np.random.default_rng(0).normal(size=(count, *columns))
    assert matrix @ solve_spd(matrix, rhs) == pytest.approx(rhs)
    assert solve_spd(matrix - 1.5 * sparse.eye(count), rhs) is None


def test_too_much_fill_is_refused():
    ring = np.column_stack([np.arange(100), np.roll(np.arange(100), 1)])
    with pytest.raises(InputError, match="197 blocks, past the limit of 150"):
        analyse(100, ring, most_blocks=150)
