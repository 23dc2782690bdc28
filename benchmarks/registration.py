"""Success, time and memory of robust registration, beside RANSAC and a clique library.

    python benchmarks/registration.py BUNNY.ply [--runs 20] [--parts targets easy large clique]

Open3D (`open3d-cpu`) and `cliquematch` are measured where they are installed. Set
OMP_NUM_THREADS=1: times are CPU times.

The Bunny fits the unit cube, the noise is 0.01, and an unknown scale is between 1 and 5. A success
is within 5 degrees and a tenth of the Bunny's size. Outliers fill a ball of radius 5, as in the
papers, or are other points of the Bunny.
"""

import argparse
import importlib.util
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.experiments.framework import Row, timed
from simsync_ros.experiments.outliers import _outliers
from simsync_ros.geometry import Sim3
from simsync_ros.robust import chi_square_bound, maximum_clique
from simsync_ros.robust.registration.invariants import consistency_graph
from simsync_ros.robust.registration.matches import Matches
from simsync_ros.robust.registration.methods import METHODS, MOST_CLIQUE_MATCHES, warm_up
from simsync_ros.sim.matches import SIGMA, SimulatedMatches, noisy_matches

BOUND = chi_square_bound(SIGMA)
REWEIGHTING = ("gnc-tls", "gnc-gm", "adapt")
# Known scale, matches, outlier rate, and the methods that are meant to survive it.
TARGETS = (
    (True, 100, 0.8, REWEIGHTING),
    (True, 100, 0.95, ("teaser",)),
    (True, 1000, 0.99, ("teaser",)),
    (False, 100, 0.5, REWEIGHTING),
    (False, 100, 0.9, ("teaser",)),
    (False, 80, 0.8, ("gmcr",)),
)
CONFIDENCE = 0.999
OPEN3D_ITERATIONS = 100_000
CLIQUE_SECONDS = 10


def opencv_ransac(matches: Matches) -> Sim3 | None:
    """OpenCV samples four points for an affine map; the similarity is fitted to its inliers."""
    _, _, inliers = cv2.estimateAffine3D(
        matches.source, matches.target, ransacThreshold=BOUND, confidence=CONFIDENCE
    )
    return _outliers.refit(matches, inliers.ravel())


def open3d_ransac(matches: Matches) -> Sim3 | None:
    """Three-point RANSAC, with the edge-length check where the scale is known."""
    import open3d

    pipeline, utility = open3d.pipelines.registration, open3d.utility
    utility.random.seed(0)
    checks = [pipeline.CorrespondenceCheckerBasedOnDistance(BOUND)]
    if matches.fixed_scale:
        checks.insert(0, pipeline.CorrespondenceCheckerBasedOnEdgeLength(0.8))
    result = pipeline.registration_ransac_based_on_correspondence(
        open3d.geometry.PointCloud(utility.Vector3dVector(matches.source)),
        open3d.geometry.PointCloud(utility.Vector3dVector(matches.target)),
        utility.Vector2iVector(np.arange(len(matches), dtype=np.int32).repeat(2).reshape(-1, 2)),
        BOUND,
        pipeline.TransformationEstimationPointToPoint(with_scaling=not matches.fixed_scale),
        3,
        checks,
        pipeline.RANSACConvergenceCriteria(OPEN3D_ITERATIONS, CONFIDENCE),
    )
    mapped = matches.source @ result.transformation[:3, :3].T + result.transformation[:3, 3]
    return _outliers.refit(matches, np.linalg.norm(mapped - matches.target, axis=1) <= BOUND)


def problems(
    shape: Array, runs: int, known: bool, count: int, rate: float, outliers: str = "scattered"
) -> Iterator[tuple[SimulatedMatches, Matches]]:
    """The same seeded problems for every method."""
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        truth = noisy_matches(rng, shape, count, rate, fixed_scale=known, outliers=outliers)
        yield truth, Matches.checked(truth.source, truth.target, BOUND, known)


def median_time(rows: list[Row]) -> float:
    """In milliseconds."""
    return float(np.median([row["milliseconds"] for row in rows]))


def summary(rows: list[Row]) -> str:
    """Successes, wrong answers and the median time."""
    right, wrong = (sum(row[key] for row in rows) for key in ("success", "wrong"))
    return f"{right:2}/{len(rows)} right, {wrong:2} wrong, {median_time(rows):7.1f} ms"


def scale_name(known: bool) -> str:
    """The setting as the tables name it."""
    return "known scale" if known else "unknown scale"


def targets(shape: Array, runs: int) -> None:
    """Each method at the outlier rate that it should survive, with RANSAC on the same problems."""
    baselines = {"OpenCV RANSAC": opencv_ransac}
    if importlib.util.find_spec("open3d"):
        baselines["Open3D RANSAC"] = open3d_ransac
    for outliers in ("scattered", "mismatched"):
        for known, count, rate, methods in TARGETS:
            print(f"\n{scale_name(known)}, {count} matches, {rate:.0%} {outliers} outliers")
            cases = list(problems(shape, runs, known, count, rate, outliers))
            estimators = {name: _outliers.registration_by(name) for name in methods} | baselines
            for name, estimator in estimators.items():
                rows = [_outliers.measure(estimator, *case) for case in cases]
                print(f"  {name:14} {summary(rows)}", flush=True)


def easy(shape: Array, runs: int) -> None:
    """Few outliers must not take much longer than many."""
    print("\n2,000 matches: 10% outliers | 90% outliers | ratio of times")
    for known in (True, False):
        for method in METHODS:
            estimator = _outliers.registration_by(method)
            few, many = (
                [
                    _outliers.measure(estimator, *case)
                    for case in problems(shape, min(runs, 5), known, 2000, rate)
                ]
                for rate in (0.1, 0.9)
            )
            ratio = median_time(few) / median_time(many)
            print(
                f"  {scale_name(known):14}{method:8}{summary(few)} |{summary(many)} | {ratio:.2f}"
            )


def large(shape: Array, runs: int) -> None:
    """One run at 50,000 matches, and one at the limit of the methods that refuse those."""
    print("\nunknown scale, 50% outliers; peak of the memory allocated during the call")
    for count, methods in ((50_000, METHODS), (MOST_CLIQUE_MATCHES, ("teaser", "gmcr"))):
        case = next(problems(shape, 1, False, count, 0.5))
        for method in methods:
            tracemalloc.start()
            try:
                outcome = summary([_outliers.measure(_outliers.registration_by(method), *case)])
            except InputError as error:
                outcome = f"refused: {error}"
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"  {count} {method:8} {megabytes:4.0f} MB, {outcome}")


def clique(shape: Array, runs: int) -> None:
    """The exact search on consistency graphs, sparse and dense."""
    print("\nmaximum clique")
    for count, rate in ((1000, 0.99), (2000, 0.9), (2000, 0.1)):
        _, matches = next(problems(shape, 1, True, count, rate, "mismatched"))
        graph = consistency_graph(matches.source, matches.target, matches.bounds, 1.0)
        np.fill_diagonal(graph, False)
        ours, seconds = timed(maximum_clique, graph, CLIQUE_SECONDS)
        print(f"  {count} vertices, density {graph.mean():.2f}")
        print(f"    ours        {len(ours.vertices):5} {seconds:6.3f} s, cut: {ours.timed_out}")
        if importlib.util.find_spec("cliquematch"):
            import cliquematch

            theirs = cliquematch.Graph.from_matrix(graph)
            found, seconds = timed(theirs.get_max_clique, time_limit=CLIQUE_SECONDS)
            print(f"    cliquematch {len(found):5} {seconds:6.3f} s, cut: {not theirs.search_done}")


def main() -> None:
    """Print the chosen parts."""
    parts = {part.__name__: part for part in (targets, easy, large, clique)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shape", type=Path, help="a PLY file, such as the Stanford Bunny")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    shape, _ = _outliers.load_shape(arguments.shape)
    warm_up()
    for name in arguments.parts:
        parts[name](shape, arguments.runs)


if __name__ == "__main__":
    main()
