"""GNC and ADAPT: a shape's pose from one image, with outliers.

This is Figure 5 of the GNC paper.

A generated car stands in for FG3DCar, and the paper's baselines are not run. The restarts are our
addition.
"""

import argparse
import math
from functools import partial

from simsync_ros.estimators import WeakPerspective
from simsync_ros.experiments.estimation import _estimation
from simsync_ros.experiments.framework import Report, Row, Study
from simsync_ros.robust import chi_square_bound
from simsync_ros.sim.estimation import shape_scene

RUNS = 20

_OUTLIER_PERCENTAGES = (50, 60, 70, 80)
_LANDMARKS = 60
_NOISE_PIXELS = 2.0
_MAX_OFFSET_PIXELS = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _estimation.add_mesh_argument(parser)


def run(study: Study) -> Report:
    (vertices, _), data_note = _estimation.load_mesh(study.options.data, "FG3DCar")
    bound = chi_square_bound(_NOISE_PIXELS, 2, probability=0.999)
    rows: list[Row] = []
    for setting, rng in study.trials(outliers=(50, 70) if study.quick else _OUTLIER_PERCENTAGES):
        scene = shape_scene(rng, vertices, setting["outliers"] / 100, _NOISE_PIXELS, _LANDMARKS)
        offset = partial(_offset, scene.truth)
        judge = _estimation.Judge(scene.truth.rotation, offset, _MAX_OFFSET_PIXELS)
        rows += [{**setting, **row} for row in _estimation.compare(scene.matches, bound, judge)]
    notes = [
        data_note,
        f"{min(_LANDMARKS, len(vertices))} vertices are seen from a random side, with "
        f"{_NOISE_PIXELS:g} px of noise; an outlier has another vertex's feature. A success is "
        f"within {_estimation.MAX_ROTATION_ERROR_DEG:g} degrees and {_MAX_OFFSET_PIXELS:g} px.",
    ]
    return _estimation.report(
        "Shape alignment", rows, ("outliers", "outliers (%)"), "translation error (px)", notes
    )


def _offset(truth: WeakPerspective, pose: WeakPerspective) -> float:
    return math.dist(pose.translation, truth.translation)
