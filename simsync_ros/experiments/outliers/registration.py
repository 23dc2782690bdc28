"""GNC and ADAPT: point cloud registration.

This is Figure 2 of the GNC paper and Figure 3 of the ADAPT paper. Our ADAPT stops at a noise bound,
where the paper tunes a threshold for each data set.
"""

import argparse
from functools import partial

from simsync_ros.experiments.framework import Column, Panel, Report, Study
from simsync_ros.experiments.outliers import _outliers
from simsync_ros.geometry import Sim3
from simsync_ros.robust import chi_square_bound
from simsync_ros.robust.registration.matches import Matches
from simsync_ros.robust.registration.methods import warm_up
from simsync_ros.robust.registration.restarts import PUBLISHED, run_once
from simsync_ros.sim.matches import SIGMA, noisy_matches

RUNS = 20
_MATCHES = 100
_SCALES = ("known scale", "unknown scale")


def _single_run(method: str, matches: Matches) -> Sim3 | None:
    fit = run_once(PUBLISHED[method], matches)
    return fit.estimate if fit else None


_ESTIMATORS: dict[str, _outliers.Estimator] = {
    **{f"{method}-once": partial(_single_run, method) for method in PUBLISHED},
    **{method: _outliers.registration_by(method) for method in (*PUBLISHED, "teaser")},
    "ransac": partial(_outliers.ransac, iterations=1000),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the experiment's options."""
    _outliers.add_shape_argument(parser)
    _outliers.add_sweep_arguments(parser, tuple(_ESTIMATORS))


def run(study: Study) -> Report:
    """Figure 2 of the GNC paper, and the same with unknown scale."""
    shape, origin = _outliers.load_shape(study.options.data)
    rates = study.options.outliers or ((50, 80) if study.quick else (50, 70, 80, 90, 95))
    warm_up()
    rows = []
    for setting, rng in study.trials(scale=_SCALES, outliers=rates):
        known = setting["scale"] == _SCALES[0]
        truth = noisy_matches(rng, shape, _MATCHES, setting["outliers"] / 100, fixed_scale=known)
        matches = Matches.checked(truth.source, truth.target, chi_square_bound(SIGMA), known)
        for method in study.options.methods:
            outcome = _outliers.measure(_ESTIMATORS[method], truth, matches)
            rows.append({**setting, "method": method, **outcome})
    return Report(
        title="Point cloud registration with outliers",
        rows=rows,
        settings={"scale": "scale", "method": "method", "outliers": "outliers (%)"},
        columns=[
            Column("success", "successes", "count"),
            Column("wrong", "wrong transforms", "count"),
            Column("rotation", "rotation error (deg)"),
            Column("milliseconds", "CPU time (ms)"),
        ],
        panels=[
            Panel("outliers", y, where={"scale": scale}, log_y=y != "success")
            for scale in _SCALES
            for y in ("success", "rotation", "milliseconds")
        ],
        notes=[
            origin,
            f"{_MATCHES} matches with noise {SIGMA}; outliers fill a ball of radius 5. A success "
            f"is within {_outliers.SUCCESS_DEG:g} degrees and a tenth of the shape's size. "
            "Methods named -once are the papers' single runs, without restarts or consensus test.",
        ],
    )
