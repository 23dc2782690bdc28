"""GNC and ADAPT: points against a mesh, with outliers.

This is Figure 3 of the GNC paper.

A generated car stands in for PASCAL+, and the paper's baselines are not run.
"""

import argparse
from functools import partial

import numpy as np

from simsync_ros.experiments.estimation import _estimation
from simsync_ros.experiments.framework import Report, Row, Study
from simsync_ros.geometry import Sim3
from simsync_ros.robust import chi_square_bound
from simsync_ros.sim.estimation import mesh_scene

RUNS = 20

_OUTLIER_PERCENTAGES = (50, 70, 80, 90)
_NOISE = 0.05
_MAX_OFFSET = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _estimation.add_mesh_argument(parser)


def run(study: Study) -> Report:
    mesh, data_note = _estimation.load_mesh(study.options.data, "PASCAL+ car-2")
    bound = chi_square_bound(_NOISE, 3, probability=0.99)
    rows: list[Row] = []
    for setting, rng in study.trials(outliers=(50, 70) if study.quick else _OUTLIER_PERCENTAGES):
        scene = mesh_scene(rng, mesh, setting["outliers"] / 100, _NOISE)
        judge = _estimation.Judge(scene.truth.rotation, partial(_offset, scene.truth), _MAX_OFFSET)
        rows += [{**setting, **row} for row in _estimation.compare(scene.matches, bound, judge)]
    notes = [
        data_note,
        f"There are 40 point, 80 line and 80 plane matches with {_NOISE} m of noise. A success is "
        f"within {_estimation.MAX_ROTATION_ERROR_DEG:g} degrees, and {_MAX_OFFSET} m at the "
        "mesh's centre.",
    ]
    return _estimation.report(
        "Mesh registration", rows, ("outliers", "outliers (%)"), "translation error (m)", notes
    )


def _offset(truth: Sim3, pose: Sim3) -> float:
    return float(np.linalg.norm((pose @ truth.inverse()).translation))
