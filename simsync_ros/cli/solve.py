"""`simsync solve`: solve and certify a problem.npz, a g2o pose graph or a BAL file."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from simsync_ros.cli.verdicts import add_time_budget, describe
from simsync_ros.errors import InputError
from simsync_ros.io.formats import bal, g2o
from simsync_ros.io.formats.ply import write_cloud
from simsync_ros.io.formats.problem_files import (
    load_problem,
    save_certificate,
    save_problem,
    save_solution,
)
from simsync_ros.io.formats.trajectory import Trajectory, write_trajectory
from simsync_ros.io.text.records import read_packed_text
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.sync import PoseGraph, Problem, SolverOptions, SyncResult, synchronize
from simsync_ros.sync.problems.pose_graph import as_problem, in_space

_CLOUD_GREY = 180
_Extras = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("file", metavar="FILE", type=Path, help="problem.npz, g2o or BAL file")
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="for the results")
    parser.add_argument(
        "--solver",
        choices=("sparse", "sdp"),
        default="sparse",
        help="sdp is the paper's dense program, for small problems (default: %(default)s)",
    )
    parser.add_argument(
        "--refine",
        action="store_true",
        help="BAL only: adjust the bundle from the solution, then lift and solve again",
    )
    add_time_budget(parser)


def main(arguments: argparse.Namespace) -> int:
    """Write the result and print its certificate. Exit with 0 even if it is not certified."""
    path = arguments.file
    text = None if _is_npz(path) else read_packed_text(path)
    if text is not None and ".g2o" not in path.name.lower() and not g2o.looks_like_g2o(text):
        _solve_bundle(bal.parse_bal(text, path), arguments)
    elif arguments.refine:
        raise InputError(f"--refine needs a BAL file, and {path} is not one")
    elif text is None:
        problem = load_problem(path)
        _save(arguments, problem, *_solve(problem, arguments))
    else:
        _solve_pose_graph(g2o.parse_g2o(text, path), arguments)
    return 0


def _is_npz(path: Path) -> bool:
    if path.suffix.lower() != ".npz" and path.is_file():
        with open(path, "rb") as file:
            return file.read(4) == b"PK\x03\x04"
    return path.suffix.lower() == ".npz"


def _solve_pose_graph(source: g2o.G2oFile, arguments: argparse.Namespace) -> None:
    if free := source.fixed[1:]:
        print(
            f"warning: only one vertex can be held, and that is {source.fixed[0]}; FIX is ignored "
            f"for {len(free)} more, starting with {free[0]}",
            file=sys.stderr,
        )
    result, extras = _solve(source.graph, arguments)
    spatial = SyncResult(in_space(result.solution), result.certificate)
    _save(arguments, as_problem(source.graph), spatial, extras)
    g2o.write_g2o(arguments.out / "optimized.g2o", source, result.solution)


def _solve_bundle(bundle: bal.Bundle, arguments: argparse.Namespace) -> None:
    # Imported here, so that other files do not wait for the robust estimators to load.
    from simsync_ros.offline.bal import filter_by_teaser, lifted_problem, reconstruct
    from simsync_ros.offline.bal_refinement import refine, reprojection_rms

    problem = filter_by_teaser(lifted_problem(bundle))
    result, extras = _solve(problem, arguments)
    if arguments.refine:
        start = reconstruct(bundle, result.solution)
        bundle = refine(start)
        before, after = reprojection_rms(start), reprojection_rms(bundle)
        print(f"bundle refinement: reprojection error {before:.3f} -> {after:.3f} px RMS")
        problem = filter_by_teaser(lifted_problem(bundle))
        result, extras = _solve(problem, arguments)
    _save(arguments, problem, result, extras)
    if arguments.refine:
        bal.write_bal(arguments.out / "refined.bal", bundle)
    solution, points = result.solution, reconstruct(bundle, result.solution).points
    stamps_ns = NANOSECONDS * np.arange(problem.node_count, dtype=np.int64)
    trajectory = Trajectory(stamps_ns, solution.rotations, solution.translations)
    for name in "keyframes.txt", "trajectory.txt":
        write_trajectory(arguments.out / name, trajectory)
    write_cloud(arguments.out / "cloud.ply", points, np.full(points.shape, _CLOUD_GREY, np.uint8))


def _solve(
    problem: Problem | PoseGraph, arguments: argparse.Namespace
) -> tuple[SyncResult, _Extras]:
    options = SolverOptions(time_budget=arguments.time_budget)
    if arguments.solver == "sparse":
        return synchronize(problem, options=options), {}
    from simsync_ros.sync.reference import synchronize_dense

    result, relaxation = synchronize_dense(problem, options)
    return result, {"sdp_value": relaxation.value, "sdp_suboptimality": relaxation.suboptimality}


def _save(
    arguments: argparse.Namespace, problem: Problem, result: SyncResult, extras: _Extras
) -> None:
    out, problem_path = arguments.out, arguments.out / "problem.npz"
    if out.exists() and not out.is_dir():
        raise InputError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    # If writing fails half way, no earlier certificate may vouch for the new files.
    (out / "certificate.json").unlink(missing_ok=True)
    if not (problem_path.exists() and problem_path.samefile(arguments.file)):
        save_problem(problem_path, problem)
    save_solution(out / "solution.npz", result.solution)
    save_certificate(
        out / "certificate.json", result.certificate, solver=arguments.solver, **extras
    )
    print(describe(problem, result.certificate))
