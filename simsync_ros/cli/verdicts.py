"""The options, lines and exit status that the commands share for the two verdicts."""

import argparse

from simsync_ros.report.saved_run import Verdict
from simsync_ros.sync import Certificate, Problem, SolverOptions

_NOT_TRUSTED = 3


def add_require_trusted(parser: argparse.ArgumentParser) -> None:
    """Declare --require-trusted."""
    parser.add_argument(
        "--require-trusted",
        action="store_true",
        help=f"exit with {_NOT_TRUSTED} if the map is not trusted",
    )


def trust_status(arguments: argparse.Namespace, verdict: Verdict) -> int:
    """The exit status that a verdict earns."""
    return _NOT_TRUSTED if arguments.require_trusted and not verdict.trusted else 0


def add_time_budget(parser: argparse.ArgumentParser) -> None:
    """Declare --time-budget."""
    parser.add_argument(
        "--time-budget",
        metavar="SECONDS",
        type=float,
        default=SolverOptions.time_budget,
        help="when the sparse solver gives up its search (default: %(default)g)",
    )


def describe(problem: Problem, certificate: Certificate) -> str:
    """The problem's size, the figures and the verdict."""
    verdict = "certified" if certificate.certified else f"not certified: {certificate.reason}"
    return (
        f"{problem.node_count} poses, {len(problem.edges)} edges\n"
        f"cost {certificate.cost:.10g}, lower bound {certificate.lower_bound:.10g}, "
        f"suboptimality {certificate.suboptimality:.1e}\n{verdict}"
    )
