"""SIM-Sync: a BAL problem, with and without refinement.

These are Tables 1 and 2 of the paper. Unlike it, we weight by inverse variance and bound each
point's noise, and our Levenberg-Marquardt stands in for Ceres. Rotations are compared with the
file's own, which are estimates too.
"""

import argparse
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from simsync_ros.experiments.framework import Column, Panel, Report, Study
from simsync_ros.experiments.sim_sync._se_sync import relative_poses
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.io.formats.bal import Bundle, read_bal
from simsync_ros.offline import bal
from simsync_ros.offline.bal_refinement import MAX_STEPS, refine, reprojection_rms
from simsync_ros.sim.bundles import simulate_bundle
from simsync_ros.sim.graphs import pose_errors
from simsync_ros.sync import Certificate, Solution, synchronize

RUNS = 1
_QUICK_STEPS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the experiment's data."""
    parser.add_argument("--data", type=Path, help="a BAL file; without it, a generated scene")


def run(study: Study) -> Report:
    """Section 4.4 and Tables 1 and 2. Nothing here is random but the generated scene."""
    path = study.options.data
    bundle = read_bal(path) if path else simulate_bundle(seed=study.seed)
    reference, rows = bal.file_poses(bundle), []
    for method, start, certificate in study.progress(list(_starts(bundle)), unit="start"):
        refined = refine(start, _QUICK_STEPS if study.quick else MAX_STEPS)
        for stage, estimate in ("start", start), ("refined", refined):
            errors = pose_errors(_aligned(bal.file_poses(estimate), reference), reference)
            row = {"method": method, "stage": stage, "rms": reprojection_rms(estimate)}
            if certificate and stage == "start":
                row |= {"eta": certificate.suboptimality, "certified": certificate.certified}
            rows.append(row | asdict(errors))
    return Report(
        title="SIM-Sync as the start of bundle adjustment",
        rows=rows,
        settings={"method": "start", "stage": "stage"},
        columns=[
            Column("rms", "reprojection error (px RMS)"),
            Column("rotation_deg", "rotation error (deg)"),
            Column("translation", "translation error"),
            Column("eta", "suboptimality"),
            Column("certified", "certified", "count"),
        ],
        panels=[Panel("stage", key, log_y=True) for key in ("rms", "rotation_deg", "translation")],
        notes=[
            f"Data: {path.name if path else 'a generated scene, in place of a BAL file'}, "
            f"{len(bundle.rotations)} cameras.",
            "Pose errors are against the file's own cameras, as in the paper, after a similarity "
            "alignment. In a real file those are estimates too.",
            "GT filter: the file's cameras choose the inliers. Poor start: the file's points, "
            "intrinsics and t_z, and zero for the rest. Our own refinement stands in for Ceres.",
        ],
    )


def _starts(bundle: Bundle) -> Iterator[tuple[str, Bundle, Certificate | None]]:
    matches = bal.lifted_problem(bundle)
    filtered = bal.filter_by_teaser(matches)
    consistent = matches.residuals(bal.file_poses(bundle)) <= bal.noise_bounds(matches)
    for method, result in (
        ("GT filter+SIM-Sync", synchronize(matches.select(consistent))),
        ("TEASER+SIM-Sync", synchronize(filtered)),
        ("TEASER+SE-Sync", synchronize(relative_poses(filtered)[0])),
    ):
        yield method, bal.reconstruct(bundle, result.solution), result.certificate
    # BAL's zero rotation is a half turn about x in optical axes.
    unturned = np.tile(np.diag([1.0, -1.0, -1.0]), (len(bundle.rotations), 1, 1))
    poor = replace(bundle, rotations=unturned, translations=bundle.translations * [0, 0, 1])
    yield "poor start", poor, None


def _aligned(poses: Solution, reference: Solution) -> Solution:
    """Turned by the orientations, since the positions of a car's cameras lie almost on a line."""
    turn = nearest_rotation((reference.rotations @ poses.rotations.swapaxes(1, 2)).sum(axis=0))
    positions = (poses.translations - poses.translations.mean(axis=0)) @ turn.T
    centre = reference.translations.mean(axis=0)
    (scale,) = np.linalg.lstsq(
        positions.reshape(-1, 1), (reference.translations - centre).ravel(), rcond=None
    )[0]
    return Solution(poses.scales, turn @ poses.rotations, abs(scale) * positions + centre)
