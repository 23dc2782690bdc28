"""GMCR: random and structured outliers.

These are Figures 4 and 5 of the paper, on one shape in place of its seven scans. It gives neither
the number nor the size of its clusters of structured outliers, and our TEASER tries further scales.
"""

import argparse
from functools import partial

from simsync_ros.experiments.framework import Column, Panel, Report, Study
from simsync_ros.experiments.outliers import _outliers
from simsync_ros.robust.registration.matches import Matches
from simsync_ros.robust.registration.methods import warm_up
from simsync_ros.sim.matches import gmcr_matches

RUNS = 20
# The number of matches and the noise bound of Sections III-A and III-B.
_KINDS = {"random": (80, 0.02), "structured": (90, 0.07)}
_SUCCESS_DISTANCE = 0.3
_ESTIMATORS: dict[str, _outliers.Estimator] = {
    "gmcr": _outliers.registration_by("gmcr"),
    "teaser": _outliers.registration_by("teaser"),
    "ransac": partial(_outliers.ransac, iterations=10_000),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the experiment's options."""
    _outliers.add_shape_argument(parser)
    _outliers.add_sweep_arguments(parser, tuple(_ESTIMATORS))


def run(study: Study) -> Report:
    """Figures 4 and 5 of the GMCR paper."""
    shape, origin = _outliers.load_shape(study.options.data)
    rates = study.options.outliers or ((20, 50) if study.quick else (20, 60, 80, 90))
    warm_up()
    rows = []
    for setting, rng in study.trials(kind=_KINDS, outliers=rates):
        count, bound = _KINDS[setting["kind"]]
        structured = setting["kind"] == "structured"
        truth = gmcr_matches(rng, shape, count, setting["outliers"] / 100, structured=structured)
        matches = Matches.checked(truth.source, truth.target, bound, fixed_scale=False)
        for method in study.options.methods:
            outcome = _outliers.measure(_ESTIMATORS[method], truth, matches)
            success = outcome["distance"] < _SUCCESS_DISTANCE
            wrong = (outcome["success"] or outcome["wrong"]) and not success
            rows.append(
                {**setting, "method": method, **outcome, "success": success, "wrong": wrong}
            )
    return Report(
        title="Registration with unknown scale: random and structured outliers",
        rows=rows,
        settings={"kind": "outliers", "method": "method", "outliers": "outliers (%)"},
        columns=[
            Column("success", "successes", "count"),
            Column("wrong", "wrong transforms", "count"),
            Column("distance", "mean point error (m)"),
            Column("milliseconds", "CPU time (ms)"),
        ],
        panels=[
            Panel("outliers", y, where={"kind": kind}, log_y=y != "success")
            for kind in _KINDS
            for y in ("success", "distance", "milliseconds")
        ],
        notes=[
            origin,
            "Random: 80 matches, bound 0.02. Structured: 90 matches, bound 0.07, outliers in five "
            "clusters, inliers off by one neighbour; the paper gives neither the number of "
            f"clusters nor their size. A success has a mean point error under {_SUCCESS_DISTANCE}.",
        ],
    )
