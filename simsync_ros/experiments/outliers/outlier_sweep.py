"""SIM-Sync: three pipelines against wrong matches.

This is Figure 5 of the paper. Its SIM-Sync-GNC fails with few outliers, because the map contracts.
Ours draws the scales towards 1 during GNC, and withstands many more.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

from simsync_ros.experiments.framework import Column, Panel, Report, Row, Study, timed
from simsync_ros.experiments.outliers import _outliers
from simsync_ros.geometry import DegenerateError
from simsync_ros.robust import (
    Filtered,
    chi_square_bound,
    filter_then_synchronize,
    synchronize_with_gnc,
)
from simsync_ros.robust.registration.methods import warm_up
from simsync_ros.sim.graphs import SHAPES, PoseErrors, Simulation, pose_errors, simulate
from simsync_ros.sync import Problem, synchronize

RUNS = 20
_SIGMA = 0.01
# Appendices E.2 and E.3: both ends of a match carry noise.
_BOUND = chi_square_bound(math.sqrt(2) * _SIGMA)
_PIPELINES: dict[str, Callable[[Problem, float], Filtered[Problem]]] = {
    "SIM-Sync-GNC": synchronize_with_gnc,
    "GNC+SIM-Sync": partial(filter_then_synchronize, method="gnc-tls"),
    "TEASER+SIM-Sync": partial(filter_then_synchronize, method="teaser"),
}
# By how much a success may be worse than the solution on the true inliers.
_MARGINS = PoseErrors(rotation_deg=1.0, translation=0.2, scale=0.05)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the experiment's options."""
    _outliers.add_sweep_arguments(parser, tuple(_PIPELINES))


def run(study: Study) -> Report:
    """Figure 5 of the SIM-Sync paper."""
    rates = study.options.outliers or ((10, 50) if study.quick else (10, 30, 50, 70, 80, 90))
    poses, points = (10, 200) if study.quick else (50, 1000)
    warm_up()
    rows = []
    for setting, rng in study.trials(shape=SHAPES, outliers=rates):
        rate, seed = setting["outliers"] / 100, int(rng.integers(2**31))
        simulation = simulate(setting["shape"], poses, _SIGMA, rate, points, seed=seed)
        ideal = _errors_on_true_inliers(simulation)
        for method in study.options.methods:
            rows.append({**setting, "method": method, **_measure(method, simulation, ideal)})
    return Report(
        title="SIM-Sync with wrong matches",
        rows=rows,
        settings={"shape": "trajectory", "method": "pipeline", "outliers": "outliers (%)"},
        columns=[
            Column("success", "successes", "count"),
            Column("certified", "certified", "count"),
            Column("rotation", "rotation error (deg)"),
            Column("translation", "translation error (m)"),
            Column("scale", "scale error"),
            Column("seconds", "CPU time (s)"),
        ],
        panels=[
            Panel("outliers", y, where={"shape": shape}, log_y=y != "success")
            for y in ("success", "rotation", "translation")
            for shape in SHAPES
        ],
        notes=[
            f"Simulated: {poses} poses, {points} points, noise {_SIGMA}, scales from 0.9 to 1.1, "
            "no regularisation, so the errors include contraction. A success has mean errors "
            f"within {_MARGINS.rotation_deg:g} degree, {_MARGINS.translation} m and "
            f"{_MARGINS.scale} in scale of those of a solve on the true inliers."
        ],
    )


def _errors_on_true_inliers(simulation: Simulation) -> PoseErrors | None:
    try:
        solution = synchronize(simulation.problem.select(simulation.inliers)).solution
    except DegenerateError:
        return None
    return pose_errors(solution, simulation.truth)


def _measure(method: str, simulation: Simulation, ideal: PoseErrors | None) -> Row:
    try:
        result, seconds = timed(_PIPELINES[method], simulation.problem, _BOUND)
    except DegenerateError:
        failed = dict.fromkeys(("rotation", "translation", "scale"), math.inf)
        return {"success": False, "certified": False, **failed}
    errors = pose_errors(result.solution, simulation.truth)
    return {
        "success": ideal is not None
        and all(vars(errors)[name] <= vars(ideal)[name] + m for name, m in vars(_MARGINS).items()),
        "certified": result.certificate.certified,
        "rotation": errors.rotation_deg,
        "translation": errors.translation,
        "scale": errors.scale,
        "seconds": seconds,
    }
