"""The sparse Cholesky factorisations that pip can install, on matrices shaped like our Hessians.

    OMP_NUM_THREADS=1 python benchmarks/solver_cholesky.py [FILE.g2o ...]

Needs `qdldl` and `cvxopt`. Times are CPU milliseconds to factor again after the symbolic analysis,
which SuperLU cannot keep.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import cvxopt
import cvxopt.cholmod
import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from solver import circle, median_seconds

from simsync_ros.arrays import Array
from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.sync.sparse.cholesky import factorize
from simsync_ros.sync.sparse.elimination import analyse


def factorizations(edges: Array, size: int) -> dict[str, Callable[[], object]]:
    """Each library, ready to factor a block Laplacian of the graph."""
    count = edges.max() + 1
    coupling = -np.linalg.qr(np.random.default_rng(0).normal(size=(len(edges), size, size)))[0]
    degrees = np.bincount(edges.ravel()) + 1e-3
    diagonal = degrees[:, None, None] * np.eye(size)
    entries = size * edges[..., None] + np.arange(size)
    rows, columns = np.broadcast_arrays(entries[:, 0, :, None], entries[:, 1, None, :])
    half = sparse.csc_matrix(
        (coupling.ravel(), (rows.ravel(), columns.ravel())), (count * size,) * 2
    )
    matrix = (half + half.T + sparse.diags(np.repeat(degrees, size))).tocsc()

    pattern = analyse(count, edges)
    upper, lower = sparse.triu(matrix, format="csc"), sparse.tril(matrix, format="coo")
    simplicial = qdldl.Solver(upper, upper=True)
    theirs = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    symbolic = cvxopt.cholmod.symbolic(theirs)
    return {
        "ours": lambda: factorize(pattern, diagonal, coupling),
        "CHOLMOD": lambda: cvxopt.cholmod.numeric(theirs, symbolic),
        "QDLDL": lambda: simplicial.update(upper, upper=True),
        "SuperLU": lambda: splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}),
    }


def covisibility(count: int) -> Array:
    """Keyframes spread over a floor, each joined to its 14 nearest: about eight edges each."""
    places = np.random.default_rng(0).uniform(size=(count, 2))
    nearest = KDTree(places).query(places, 15)[1][:, 1:]
    pairs = np.column_stack([np.repeat(np.arange(count), 14), nearest.ravel()])
    return np.unique(np.sort(pairs), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="SE(3) g2o files")
    graphs = {"circle, 1,000": (circle(1000).edges, 7), "floor, 2,000": (covisibility(2000), 7)}
    graphs |= {path.stem: (read_g2o(path).graph.edges, 6) for path in parser.parse_args().files}
    for name, (edges, size) in graphs.items():
        tasks = factorizations(edges, size)
        times = zip(tasks, median_seconds(*tasks.values(), repeats=3), strict=True)
        print(f"{name}: " + ", ".join(f"{task} {1e3 * seconds:.0f} ms" for task, seconds in times))


if __name__ == "__main__":
    main()
