"""SIM-Sync: the TUM table, with and without the essential graph.

These are Tables 3 and 4 of the paper. The estimate is deterministic, so there is one run.

Without the essential graph, each frame that has depth is joined to the next two. That is already
much better than the paper's baseline, so the essential graph gains less. The network is not the
paper's, and sensor depth does better than learned depth, where the paper finds the reverse.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.config import SENSOR, Config
from simsync_ros.errors import InputError
from simsync_ros.evaluation import evaluate, evaluate_median_scale
from simsync_ros.experiments.framework import Column, Panel, Report, Row, Study
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override
from simsync_ros.sync import Certificate
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import NO_KEYFRAME, Frame, KeyframeCandidate

RUNS = 1

_FRAMES, _QUICK_FRAMES = 200, 15
_AS_IN_THE_PAPER = {"mapping.preset": "paper", "mapping.edge_filter": "teaser"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=Path, required=True, metavar="DIR", help="a TUM folder with ground truth"
    )
    parser.add_argument("--model", type=Path, metavar="ONNX", help="a network for learned depth")


def run(study: Study) -> Report:
    data, model = study.options.data, study.options.model
    sources = {"sensor": SENSOR} | ({"learned": str(model)} if model else {})
    methods = {
        "no essential graph": (_neighbouring_frames, _AS_IN_THE_PAPER),
        "essential graph": (_essential_graph, _AS_IN_THE_PAPER),
        "essential graph, refined": (_essential_graph, {}),
    }
    count = _QUICK_FRAMES if study.quick else _FRAMES
    rows: list[Row] = []
    for depth, name in study.progress([(d, m) for d in sources for m in methods], "run"):
        sequence = open_sequence(data, with_depth=depth == "sensor", max_frames=count)
        if sequence.ground_truth is None:
            raise InputError(f"{data} has no groundtruth.txt")
        method, values = methods[name]
        config = override(Config(seed=study.seed), {**values, "depth.source": sources[depth]})
        estimate, certificate = method(sequence, sequence.camera, config)
        paper = evaluate_median_scale(estimate, sequence.ground_truth, depth == "learned")
        rows.append(
            {
                "depth": depth,
                "method": name,
                "frames": len(estimate),
                "paper": paper.ate,
                "standard": evaluate(estimate, sequence.ground_truth, depth == "learned").ate,
                "rpe": paper.rpe_translation,
                "rpe_deg": paper.rpe_rotation_deg,
                "eta": certificate.suboptimality,
            }
        )
    return Report(
        title=f"SIM-Sync on the first {count} frames of {data.name}",
        rows=rows,
        settings={"depth": "depth", "method": "method"},
        columns=[
            Column("frames", "frames"),
            Column("paper", "ATE, paper's protocol (m)"),
            Column("standard", "ATE, aligned (m)"),
            Column("rpe", "RPE (m)"),
            Column("rpe_deg", "RPE (deg)"),
            Column("eta", "suboptimality"),
        ],
        panels=[Panel(x="depth", y=y, series="method") for y in ("paper", "standard")],
        notes=[
            f"Learned depth: {model.name}." if model else "No --model: sensor depth only.",
            "The paper's protocol joins the first poses and takes the median scale factor.",
        ],
    )


def _essential_graph(
    frames: Iterable[Frame], camera: Camera, config: Config
) -> tuple[Trajectory, Certificate]:
    result = map_frames(frames, camera, config).result
    poses = result.frame_stamps_ns, result.frame_rotations, result.frame_positions
    return Trajectory(*poses), result.certificate


def _neighbouring_frames(
    frames: Iterable[Frame], camera: Camera, config: Config
) -> tuple[Trajectory, Certificate]:
    """Equation (29): every frame that has depth is a vertex, joined to the next two."""
    rectifier, builder = Rectifier(camera, config.tracking.image_size), KeyframeBuilder(config)
    graph, linker = Graph(), Linker(config)
    for frame in frames:
        if config.depth.source == SENSOR and frame.depth is None:
            continue
        image, order = rectifier.image(frame.image), len(graph.vertices)
        depth = None if frame.depth is None else rectifier.depth(frame.depth)
        points = choose_points(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), config.tracking.points)
        if not len(points):
            continue
        candidate = KeyframeCandidate(
            order, frame.stamp_ns, NO_KEYFRAME, Sim3(), rectifier.camera, image, depth, points
        )
        vertex = Vertex.of(builder.build(candidate), order)
        graph.add_vertex(vertex)
        for old in (graph.vertices[k] for k in range(max(order - 2, 0), order)):
            if (link := linker.by_descriptors(old, vertex)) is not None:
                graph.add_edge(link.edge)
    synchronizer = Synchronizer(graph, config.mapping)
    graph.remove_edges(synchronizer.lift())
    vertices: list[Vertex] = max(graph.segments(), key=len, default=[])
    if len(vertices) < 2:
        raise InputError("no two frames of the sequence could be linked")
    result = synchronizer.solve(vertices)[1]
    stamps_ns = np.array([vertex.keyframe.stamp_ns for vertex in vertices])
    poses = result.solution.rotations, result.solution.translations
    return Trajectory(stamps_ns, *poses), result.certificate
