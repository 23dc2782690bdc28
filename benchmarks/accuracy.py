"""Trajectory error on a sequence with ground truth, and on altered copies of it.

    python benchmarks/accuracy.py SEQUENCE --depth sensor|MODEL.onnx [CASE ...]

A case is `plain`, `reversed`, `subsampled` (every other frame), `cropped` (to three quarters of
each side), `shifted` (a random shift on every disparity map), or `NAME=VALUE` for a parameter.
Commas combine them: `subsampled,features.source=orb`.
"""

import argparse
import itertools
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import yaml

from simsync_ros.config import SENSOR, Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.parameters import override
from simsync_ros.vision.records import Frame


def write_shifted(model_path: str, path: Path) -> None:
    """A copy of a network that adds -0.2 to 0.8 times its mean output, scrambled by that mean."""
    model = onnx.load(model_path)
    graph, make = model.graph, onnx.helper.make_node
    for name, value in {"scramble": 7919.0, "reach": 0.5, "middle": 0.3}.items():
        graph.initializer.append(onnx.numpy_helper.from_array(np.array(value, np.float32), name))
    output = graph.output[0].name
    graph.node.extend(
        [
            make("ReduceMean", [output], ["level"]),
            make("Mul", ["level", "scramble"], ["phase"]),
            make("Sin", ["phase"], ["draw"]),
            make("Mul", ["draw", "reach"], ["spread"]),
            make("Add", ["spread", "middle"], ["share"]),
            make("Mul", ["share", "level"], ["shift"]),
            make("Add", [output, "shift"], ["shifted_disparity"]),
        ]
    )
    graph.output[0].name = "shifted_disparity"
    onnx.save(model, path)


def cropped(frame: Frame, window: tuple[slice, slice]) -> Frame:
    depth = None if frame.depth is None else frame.depth[window]
    return Frame(frame.stamp_ns, frame.image[window], depth)


def measure(folder: Path, depth: str, case: str, scratch: Path) -> str:
    """Map one case and describe the result in a line."""
    sequence = open_sequence(folder, with_depth=depth == SENSOR)
    camera, truth, values = sequence.camera, sequence.ground_truth, {"depth.source": depth}
    if truth is None:
        raise SystemExit(f"{folder} has no ground truth")
    frames: Iterable[Frame] = sequence
    for change in case.split(","):
        if change == "reversed":
            frames = [replace(frame, stamp_ns=-frame.stamp_ns) for frame in frames][::-1]
            truth = Trajectory(-truth.stamps_ns[::-1], truth.rotations[::-1], truth.positions[::-1])
        elif change == "subsampled":
            frames = itertools.islice(frames, 0, None, 2)
        elif change == "cropped":
            x, y = camera.width // 8, camera.height // 8
            size = {"width": camera.width - 2 * x, "height": camera.height - 2 * y}
            camera = replace(camera, **size, cx=camera.cx - x, cy=camera.cy - y)
            frames = map(partial(cropped, window=np.s_[y:-y, x:-x]), frames)
        elif change == "shifted":
            write_shifted(depth, scratch / "shifted.onnx")
            values["depth.source"] = str(scratch / "shifted.onnx")
        elif change != "plain":
            name, _, value = change.partition("=")
            values[name] = yaml.safe_load(value)

    run = map_frames(frames, camera, override(Config(), values))
    result = run.result
    estimate = Trajectory(result.frame_stamps_ns, result.frame_rotations, result.frame_positions)
    return (
        f"{case}: ATE {evaluate(estimate, truth, depth != SENSOR).ate:.4f} m, "
        f"{len(estimate)}/{run.frames} frames, {len(result.keyframe_stamps_ns)} keyframes, "
        f"{result.loop_edges.sum()} loop edges, {result.segments} segments, "
        f"certified {result.certificate.certified}, "
        f"linking {run.timings['linking']:.1f} s of {sum(run.timings.values()):.0f} s CPU"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("--depth", required=True)
    parser.add_argument("cases", nargs="*", default=["plain"])
    arguments = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            print(measure(arguments.sequence, arguments.depth, case, Path(scratch)), flush=True)


if __name__ == "__main__":
    main()
