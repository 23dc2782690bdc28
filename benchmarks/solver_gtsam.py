"""Certified pose-graph solves against GTSAM's uncertified route, and against its own staircase.

    OMP_NUM_THREADS=1 python benchmarks/solver_gtsam.py sphere2500.g2o parking-garage.g2o

Needs the `gtsam` wheel. Times are CPU seconds and leave out the reading of the file.
"""

import argparse
import resource
import time
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import gtsam
import numpy as np
from solver import median_seconds

from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.sync import synchronize
from simsync_ros.sync.solver import warm_up


def read_anchored(path: Path) -> gtsam.NonlinearFactorGraph:
    factors, _ = gtsam.readG2o(str(path), True)
    factors.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)))
    return factors


def chordal_then_levenberg_marquardt(factors: gtsam.NonlinearFactorGraph) -> gtsam.Values:
    initial = gtsam.InitializePose3.initialize(factors)
    return gtsam.LevenbergMarquardtOptimizer(factors, initial).optimize()


def staircase(path: Path, cpu_seconds: int) -> str:
    """GTSAM's staircase on SE-Sync's objective, from its chordal start, at its default settings."""
    graph, factors, initial = read_g2o(path).graph, gtsam.NonlinearFactorGraph(), gtsam.Values()
    turn, shift = gtsam.symbol_shorthand.R, gtsam.symbol_shorthand.T
    for edge, (i, j) in enumerate(graph.edges.tolist()):
        noise = gtsam.noiseModel.Isotropic.Precision(3, graph.rotation_weights[edge])
        rotation, tau = gtsam.Rot3(graph.rotations[edge]), graph.translation_weights[edge]
        factors.add(gtsam.FrobeniusBetweenFactorRot3(turn(i), turn(j), rotation, noise))
        factors.add(
            gtsam.RelativeTranslationFactor3(
                turn(i), shift(i), shift(j), graph.translations[edge], tau
            )
        )
    chordal = gtsam.InitializePose3.initialize(read_anchored(path))
    for node in range(graph.node_count):
        pose = chordal.atPose3(node)
        initial.insert(turn(node), np.asfortranarray(pose.rotation().matrix().T))
        initial.insert(shift(node), np.asfortranarray(pose.translation()[None]))
    settings = gtsam.RiemannianStaircaseParams()
    settings.pMin = 3
    start = time.process_time()
    # The optimiser has no time limit of its own, so the kernel ends this worker process.
    resource.setrlimit(resource.RLIMIT_CPU, (int(start) + 1 + cpu_seconds,) * 2)
    result = gtsam.RiemannianStaircaseOptimizer(factors, initial, settings).optimize()
    return (
        f"{time.process_time() - start:.1f} s, rank {result.finalRank}, cost "
        f"{2 * result.getCostPerLevel()[-1]:.6g}, {'' if result.certified else 'not '}certified"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="SE(3) g2o files with ids from 0")
    parser.add_argument(
        "--staircase-seconds", type=int, default=60, help="limit for GTSAM's; 0 leaves it out"
    )
    arguments = parser.parse_args()
    warm_up()
    for path in arguments.files:
        graph = read_g2o(path).graph
        ours, theirs = median_seconds(
            partial(synchronize, graph),
            partial(chordal_then_levenberg_marquardt, read_anchored(path)),
            repeats=3,
        )
        print(
            f"{path.stem}: certified at {synchronize(graph).certificate.cost:.6g} in {ours:.2f} s; "
            f"GTSAM {theirs:.2f} s; ratio {ours / theirs:.2f} (target 1)",
            flush=True,
        )
        if limit := arguments.staircase_seconds:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                try:
                    outcome = pool.submit(staircase, path, limit).result()
                except BrokenProcessPool:
                    outcome = f"ended without a result; the limit was {limit} s"
                except RuntimeError as error:
                    outcome = f"failed: {error}"
            print(f"  GTSAM's staircase: {outcome}", flush=True)


if __name__ == "__main__":
    main()
