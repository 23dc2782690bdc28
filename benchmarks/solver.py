"""The solver against cvxpy, against problem size, and against its own cold start.

    OMP_NUM_THREADS=1 python benchmarks/solver.py [reference] [growth] [length] [keyframe]

Problems are the paper's circle with 100 points and three edges a pose. Times are CPU seconds, the
median of runs that take turns, so that a busy machine slows both sides alike.
"""

import argparse
import copy
import resource
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.sim.graphs import simulate
from simsync_ros.sync import IncrementalSolver, Problem, SyncResult, balance, synchronize
from simsync_ros.sync.solver import warm_up


def median_seconds(*tasks: Callable[[], object], repeats: int) -> Array:
    """The median CPU time of each task. A task that returns a result must certify it."""
    seconds = np.empty((repeats, len(tasks)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.process_time()
        result = tasks[index]()
        seconds[repeat, index] = time.process_time() - start
        if isinstance(result, SyncResult) and not result.certificate.certified:
            raise SystemExit(f"not certified: {result.certificate.reason}")
    return np.median(seconds, axis=0)


def circle(poses: int, regularized: bool = True) -> Problem:
    problem = simulate("circle", poses, points=100).problem
    return balance(problem)[0] if regularized else problem


def reference() -> None:
    from simsync_ros.sync.reference import solve_relaxation

    problem = circle(30)
    start = time.process_time()
    relaxation = solve_relaxation(problem)
    dense = time.process_time() - start
    (sparse,) = median_seconds(partial(synchronize, problem), repeats=25)
    print(
        f"30 poses: cvxpy with Clarabel {dense:.1f} s, sparse {1e3 * sparse:.1f} ms, "
        f"{dense / sparse:.0f} times faster (target 1000); "
        f"optima {relaxation.value:.7g} and {synchronize(problem).certificate.cost:.7g}"
    )


def growth() -> None:
    for regularized in True, False:
        problems = [circle(poses, regularized) for poses in (1000, 10_000)]
        small, large = median_seconds(*(partial(synchronize, p) for p in problems), repeats=3)
        little, much = map(_peak_megabytes, problems)
        print(
            f"1,000 to 10,000 poses, lambda {'automatic' if regularized else '0'}: "
            f"{small:.2f} to {large:.2f} s, {large / small:.1f}-fold; "
            f"{little:.0f} to {much:.0f} MB, {much / little:.1f}-fold (target 15)"
        )
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        megabytes = pool.submit(_process_megabytes).result()
    print(f"a whole process that builds and certifies 10,000: {megabytes:.0f} MB (target 1000)")


def length() -> None:
    """With the paper's lambda and unbalanced scales, so that the residuals are far from zero."""
    for noise in 0.01, 0.1:
        seconds = []
        for seed in range(3):
            problems = [
                replace(
                    simulate("circle", poses, noise, points=100, seed=seed).problem,
                    regularization=200,
                )
                for poses in (1000, 10_000)
            ]
            seconds.append(median_seconds(*(partial(synchronize, p) for p in problems), repeats=3))
        small, large = np.transpose(seconds)
        print(
            f"1,000 to 10,000 poses, lambda 200, noise {noise}: {np.median(small):.2f} to "
            f"{np.median(large):.2f} s; by seed {np.round(large / small, 1)}-fold (target 12)"
        )


def _peak_megabytes(problem: Problem) -> float:
    tracemalloc.start()
    synchronize(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _process_megabytes() -> float:
    median_seconds(partial(synchronize, circle(10_000)), repeats=1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def keyframe() -> None:
    problem = circle(1001)
    earlier, last = problem.edges.T
    old, new, seam = last < 1000, last == 1000, earlier < 3
    for name, added in ("three edges", new & ~seam), ("three more across the seam", new):
        solver = IncrementalSolver(_of_edges(problem, old))
        whole = _of_edges(problem, old | added)
        cold, incremental, warm = median_seconds(
            partial(synchronize, whole),
            partial(_add_to_copy, solver, problem.edges[added], _matches(problem, added)),
            partial(synchronize, whole, solver.result.solution),
            repeats=11,
        )
        print(
            f"one keyframe onto 1,000, {name}: cold {1e3 * cold:.0f} ms; "
            f"IncrementalSolver.add {incremental / cold:.2f} of that (target 0.2), "
            f"synchronize with an initial guess {warm / cold:.2f}"
        )


def _add_to_copy(solver: IncrementalSolver, edges: Array, matches: list) -> SyncResult:
    return copy.copy(solver).add(edges, matches)


def _matches(problem: Problem, edges: Array) -> list[tuple[Array, Array]]:
    rows = map(problem.rows, np.flatnonzero(edges))
    return [(problem.points_i[each], problem.points_j[each]) for each in rows]


def _of_edges(problem: Problem, edges: Array) -> Problem:
    matches = _matches(problem, edges)
    return Problem.from_matches(problem.edges[edges], matches, problem.regularization)


def main() -> None:
    parts = {part.__name__: part for part in (reference, growth, length, keyframe)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    warm_up()
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
