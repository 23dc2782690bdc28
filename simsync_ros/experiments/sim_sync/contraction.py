"""SIM-Sync: contraction of scale against N and lambda.

This is Figure 4 of the paper, which does not give its edges; ours join each pose to the next three.
That is the likely reason why all our trajectories contract, and not only the grid. Unlike the
paper's, our rotation error grows with the number of poses.
"""

from dataclasses import asdict, replace

from simsync_ros.experiments.framework import Column, Panel, Report, Study
from simsync_ros.sim.graphs import SHAPES, pose_errors, simulate
from simsync_ros.sync import balance, synchronize

RUNS = 20
_LAMBDAS = (0, 1, 10, 100, 200)


def run(study: Study) -> Report:
    """Section 4.2 and Figure 4, and beside them the rescaling that needs no lambda."""
    rows = []
    sizes = (10, 50) if study.quick else (10, 50, 100, 200, 400)
    for setting, rng in study.trials(shape=SHAPES, poses=sizes):
        seed = int(rng.integers(2**31))
        world = simulate(setting["shape"], setting["poses"], points=100, seed=seed)
        variants = {
            f"lambda = {weight}": (replace(world.problem, regularization=weight), 1.0)
            for weight in _LAMBDAS
        }
        for method, (problem, factors) in {**variants, "balanced": balance(world.problem)}.items():
            result = synchronize(problem)
            solution = replace(result.solution, scales=result.solution.scales * factors)
            rows.append(
                {
                    **setting,
                    **asdict(pose_errors(solution, world.truth)),
                    "method": method,
                    "ratio": (solution.scales / world.truth.scales).mean(),
                    "certified": result.certificate.certified,
                }
            )
    return Report(
        title="Contraction and scale regularisation",
        rows=rows,
        settings={"shape": "trajectory", "poses": "poses", "method": "method"},
        columns=[
            Column("ratio", "scale over true scale", "mean"),
            Column("rotation_deg", "rotation error (deg)", "mean"),
            Column("translation", "translation error (m)", "mean"),
            Column("certified", "certified", "count"),
        ],
        panels=[
            Panel("poses", key, where={"shape": shape}, log_y=key == "translation")
            for key in ("ratio", "rotation_deg", "translation")
            for shape in SHAPES
        ],
        notes=[
            "Simulated: 100 points, noise 0.01, true scales from 0.9 to 1.1, unit weights, each "
            "pose joined to the next three.",
            "Balanced: the edges' scale ratios are averaged first, and lambda follows from them.",
        ],
    )
