"""`simsync register`: align two lists of matched points and print the result as JSON."""

import argparse
import json
import math
import sys
from pathlib import Path
from typing import Any

from simsync_ros.geometry import DegenerateError
from simsync_ros.io.formats.ply import read_points
from simsync_ros.robust.registration.methods import METHODS, TIME_BUDGET, Registration, register

_NO_TRANSFORM = 1
_NO_CONSENSUS = (
    "no consensus: no set of matches fixes a transform better than chance would; "
    "check the order of the rows and --noise-bound"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("source", metavar="SRC", type=Path, help="PLY file or text list of points")
    parser.add_argument("target", metavar="DST", type=Path, help="row k matches row k of SRC")
    parser.add_argument("--method", choices=METHODS, default="gnc-tls", help="default: %(default)s")
    parser.add_argument(
        "--noise-bound",
        metavar="B",
        type=float,
        required=True,
        help="the farthest that a right match may land from its point of DST, in DST's unit",
    )
    parser.add_argument("--fixed-scale", action="store_true", help="the scale is known to be 1")
    parser.add_argument(
        "--time-budget",
        metavar="SECONDS",
        type=float,
        default=TIME_BUDGET,
        help="longest search of teaser and gmcr (default: %(default)g)",
    )


def main(arguments: argparse.Namespace) -> int:
    """Exit with 0 if there is a transform, and with 1 if the matches support none."""
    result = register(
        read_points(arguments.source),
        read_points(arguments.target),
        arguments.noise_bound,
        arguments.method,
        arguments.fixed_scale,
        time_budget=arguments.time_budget,
    )
    if result.status == "degenerate":
        raise DegenerateError("degenerate points: each file needs 3 or more, not all on one line")
    print(json.dumps(_as_json(result), allow_nan=False))
    remarks = [] if result.transform else [_NO_CONSENSUS]
    if result.timed_out:
        remarks.append("the time budget ended the search, so a larger consensus may exist")
    if remarks:
        print(f"simsync register: {'; '.join(remarks)}", file=sys.stderr)
    return 0 if result.transform else _NO_TRANSFORM


def _as_json(result: Registration) -> dict[str, Any]:
    transform, bound = result.transform, result.rejection_bound
    return {
        "status": result.status,
        "scale": transform.scale if transform else None,
        "rotation": transform.rotation.tolist() if transform else None,
        "translation": transform.translation.tolist() if transform else None,
        "inliers": result.inliers.tolist(),
        "rejection_bound": bound if math.isfinite(bound) else None,
        "timed_out": result.timed_out,
    }
