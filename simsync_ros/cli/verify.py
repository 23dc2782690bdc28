"""`simsync verify`: work out a result's cost and bound again, from its problem and poses alone."""

import argparse
from pathlib import Path

from simsync_ros.io.formats.problem_files import load_problem, load_solution
from simsync_ros.report.saved_run import QUALITY_FILE, Verdict, read_verdict
from simsync_ros.sync import Certificate, Problem, SolverOptions, verify

_NOT_CERTIFIED, _NOT_TRUSTED = 1, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="with problem.npz and solution.npz"
    )
    add_time_budget(parser)
    add_require_trusted(parser)


def add_require_trusted(parser: argparse.ArgumentParser) -> None:
    """Declare --require-trusted, which every command that judges a map shares."""
    parser.add_argument(
        "--require-trusted",
        action="store_true",
        help=f"exit with {_NOT_TRUSTED} if the map is not trusted",
    )


def trust_status(arguments: argparse.Namespace, verdict: Verdict) -> int:
    """The exit status that a verdict earns."""
    return _NOT_TRUSTED if arguments.require_trusted and not verdict.trusted else 0


def add_time_budget(parser: argparse.ArgumentParser) -> None:
    """Declare --time-budget, which `solve` shares."""
    parser.add_argument(
        "--time-budget",
        metavar="SECONDS",
        type=float,
        default=SolverOptions.time_budget,
        help="when the sparse solver gives up its search (default: %(default)g)",
    )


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


def describe(problem: Problem, certificate: Certificate) -> str:
    """The problem's size, the figures and the verdict."""
    verdict = "certified" if certificate.certified else f"not certified: {certificate.reason}"
    return (
        f"{problem.node_count} poses, {len(problem.edges)} edges\n"
        f"cost {certificate.cost:.10g}, lower bound {certificate.lower_bound:.10g}, "
        f"suboptimality {certificate.suboptimality:.1e}\n{verdict}"
    )
