"""`simsync verify`: work out a result's cost and bound again, from its problem and poses alone."""

import argparse
from pathlib import Path

from simsync_ros.cli.verdicts import add_require_trusted, add_time_budget, describe, trust_status
from simsync_ros.io.formats.problem_files import load_problem, load_solution
from simsync_ros.report.saved_run import QUALITY_FILE, read_verdict
from simsync_ros.sync import SolverOptions, verify

_NOT_CERTIFIED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="with problem.npz and solution.npz"
    )
    add_time_budget(parser)
    add_require_trusted(parser)


def main(arguments: argparse.Namespace) -> int:
    """Exit with 0 if the poses are certified, and with 1 if they are not."""
    options = SolverOptions(time_budget=arguments.time_budget)
    problem = load_problem(arguments.folder / "problem.npz")
    certificate = verify(problem, load_solution(arguments.folder / "solution.npz"), options)
    print(describe(problem, certificate))
    if not certificate.certified:
        return _NOT_CERTIFIED
    verdict = read_verdict(arguments.folder, certificate.cost)
    if arguments.require_trusted or (arguments.folder / QUALITY_FILE).exists():
        print(verdict)
    return trust_status(arguments, verdict)
