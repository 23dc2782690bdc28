"""`simsync verify`: work out a result's cost and bound again, from its problem and poses alone."""

import argparse
import json
import math
from pathlib import Path

from simsync_ros.cli.verdicts import add_require_trusted, add_time_budget, describe, trust_status
from simsync_ros.io.formats.problem_files import load_problem, load_solution
from simsync_ros.report.saved_run import QUALITY_FILE, Verdict, read_verdict
from simsync_ros.results.manifest import CERTIFICATE_FILE, foreign_files
from simsync_ros.results.staging import finish_change
from simsync_ros.sync import SolverOptions, verify

_FAILED = 1
_SAME_COST = 1e-6
_MOST_NAMES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="with problem.npz and solution.npz"
    )
    add_time_budget(parser)
    add_require_trusted(parser)


def main(arguments: argparse.Namespace) -> int:
    """Exit with 0 if the poses are certified and the folder is of one result, and else with 1."""
    folder, options = arguments.folder, SolverOptions(time_budget=arguments.time_budget)
    finish_change(folder)
    problem = load_problem(folder / "problem.npz")
    certificate = verify(problem, load_solution(folder / "solution.npz"), options)
    print(describe(problem, certificate))
    foreign = foreign_files(folder)
    if certificate.certified and "problem.npz" not in foreign and _states(folder, certificate.cost):
        # `simsync solve` may have solved the same problem again, in place.
        foreign = [name for name in foreign if name not in ("solution.npz", CERTIFICATE_FILE)]
    if foreign:
        more = f" and {len(foreign) - _MOST_NAMES} more" if len(foreign) > _MOST_NAMES else ""
        print(
            "the folder is MIXED: these files were changed, or are of another result than "
            f"run.json: {', '.join(foreign[:_MOST_NAMES])}{more}"
        )
    if not certificate.certified:
        return _FAILED
    verdict = read_verdict(folder, certificate.cost)
    if foreign and verdict.trusted:
        verdict = Verdict(False, ["the verdict does not cover those files"])
    if arguments.require_trusted or (folder / QUALITY_FILE).exists():
        print(verdict)
    return trust_status(arguments, verdict) or (_FAILED if foreign else 0)


def _states(folder: Path, cost: float) -> bool:
    """Whether the certificate's file has that cost."""
    try:
        stated = json.loads((folder / CERTIFICATE_FILE).read_bytes())["cost"]
        return math.isclose(stated, cost, rel_tol=_SAME_COST)
    except (OSError, ValueError, LookupError, TypeError):
        return False
