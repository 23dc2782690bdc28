"""GNC and ADAPT: pose graphs with false loops.

This is Figure 4 of the GNC paper and Figure 6 of the ADAPT paper, without their baselines. Unlike
them, we start from odometry, try the loops in batches and fit the bound to the noise. The error is
the RMS distance from the optimum without false loops.
"""

import argparse
from pathlib import Path

import numpy as np

from simsync_ros.experiments.framework import Column, Panel, Report, Study, timed
from simsync_ros.experiments.outliers import _outliers
from simsync_ros.io.formats.g2o import read_g2o
from simsync_ros.robust import reject_false_loops
from simsync_ros.robust.loops import LOOP_METHODS
from simsync_ros.sim.loops import position_error, spiral_graph, with_false_loops
from simsync_ros.sync import synchronize

RUNS = 20
_SUCCESS_ERROR = 0.25  # metres


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the experiment's options."""
    parser.add_argument(
        "--data",
        type=Path,
        nargs="+",
        help="g2o files such as intel and CSAIL (default: a generated graph)",
    )
    _outliers.add_sweep_arguments(parser, tuple(LOOP_METHODS))


def run(study: Study) -> Report:
    """Figure 4 of the GNC paper and Figure 6 of the ADAPT paper."""
    if study.options.data:
        graphs = {path.stem: read_g2o(path).graph for path in study.options.data}
        origin = f"The graphs are {', '.join(graphs)}."
    else:
        graphs = {"spiral": spiral_graph(study.rng("spiral"))}
        origin = "A generated spiral stands in for the papers' graphs."
    optima = {name: synchronize(graph).solution for name, graph in graphs.items()}
    rates = study.options.outliers or ((30, 70) if study.quick else (10, 40, 70, 90))
    rows = []
    for setting, rng in study.trials(graph=graphs, outliers=rates):
        graph = graphs[setting["graph"]]
        spoiled = with_false_loops(rng, graph, setting["outliers"] / 100)
        for method in study.options.methods:
            result, seconds = timed(reject_false_loops, spoiled, method=method)
            error = position_error(result.solution, optima[setting["graph"]])
            true_kept = np.count_nonzero(result.inliers < len(graph.edges))
            outcome = {
                "success": error < _SUCCESS_ERROR,
                "clean": true_kept == len(result.inliers),
                "certified": result.certificate.certified,
                "error": error,
                "worst": error,
                "lost": len(graph.edges) - true_kept,
                "seconds": seconds,
            }
            rows.append({**setting, "method": method, **outcome})
    return Report(
        title="Pose graphs with false loop closures",
        rows=rows,
        settings={"graph": "graph", "method": "method", "outliers": "false loops (%)"},
        columns=[
            Column("success", "successes", "count"),
            Column("clean", "no false loop kept", "count"),
            Column("certified", "certified", "count"),
            Column("error", "ATE (m)"),
            Column("worst", "ATE (m)", "max"),
            Column("lost", "true loops lost"),
            Column("seconds", "CPU time (s)"),
        ],
        panels=[
            Panel("outliers", y, where={"graph": name})
            for name in graphs
            for y in ("success", "error", "seconds")
        ],
        notes=[
            origin,
            "Random loops are added to the true ones, and odometry is trusted. ATE is against the "
            f"optimum without them, after rigid alignment; a success is under {_SUCCESS_ERROR} m.",
        ],
    )
