"""SIM-Sync: error against noise, beside SE-Sync.

This is Figure 3 of the paper, which does not give its edges; ours join each pose to the next three.
Our Levenberg-Marquardt stands in for g2o. The paper calls a result tight at a suboptimality of
0.05, and we certify at 1e-6. It sees SE-Sync lose tightness first, at noise 4; up to noise 3 we do
not.
"""

from dataclasses import asdict

import numpy as np

from simsync_ros.experiments.framework import Column, Panel, Report, Study
from simsync_ros.experiments.sim_sync._se_sync import refine_poses, relative_poses
from simsync_ros.sim.graphs import SHAPES, pose_errors, simulate
from simsync_ros.sync import synchronize

RUNS = 20


def run(study: Study) -> Report:
    """Section 4.1 and Figure 3."""
    poses, points = (10, 200) if study.quick else (50, 1000)
    sigmas = (0.01, 0.1) if study.quick else (0.001, 0.01, 0.1, 1.0, 2.0, 3.0)
    rows = []
    for setting, rng in study.trials(shape=SHAPES, sigma=sigmas):
        sigma, seed = setting["sigma"], int(rng.integers(2**31))
        world = simulate(setting["shape"], poses, sigma, points=points, fixed_scale=True, seed=seed)
        problem = world.problem.weighted(np.full(len(world.inliers), 1 / (2 * sigma**2)))
        graph, information = relative_poses(problem)
        results = {"SIM-Sync": synchronize(problem), "SE-Sync": synchronize(graph)}
        for method, result in results.items():
            errors = asdict(pose_errors(result.solution, world.truth))
            # An exact zero has no place on a logarithmic axis.
            eta = max(result.certificate.suboptimality, np.finfo(float).eps)
            proof = {"eta": eta, "certified": result.certificate.certified}
            rows.append({**setting, "method": method, **errors, **proof})
        refined = refine_poses(graph, information, results["SE-Sync"].solution)
        errors = asdict(pose_errors(refined, world.truth))
        rows.append({**setting, "method": "SE-Sync, refined", **errors})
    return Report(
        title="SIM-Sync and SE-Sync at known scale",
        rows=rows,
        settings={"shape": "trajectory", "sigma": "noise", "method": "method"},
        columns=[
            Column("rotation_deg", "rotation error (deg)"),
            Column("translation", "translation error (m)"),
            Column("eta", "suboptimality"),
            Column("certified", "certified", "count"),
        ],
        panels=[
            Panel("sigma", key, where={"shape": shape}, log_x=True, log_y=True)
            for key in ("rotation_deg", "translation", "eta")
            for shape in SHAPES
        ],
        notes=[
            f"Simulated: {poses} poses, each joined to the next three, and {points} points.",
            "SE-Sync runs on Arun's relative poses. Levenberg-Marquardt with their full covariance "
            "refines it, where the paper uses g2o.",
        ],
    )
