"""What `simsync adapt` gains at its site, and what its models claim elsewhere.

    python benchmarks/adaptation.py $SIMSYNC_DATA/data MODEL.onnx --out work

desk       adapted on the first half of fr1_xyz, and scored on the second against the depth sensor
room       adapted on one walk round a rendered room, and scored on another
lookalike  the room's model in other rooms, and in its own with other proportions or another camera
elsewhere  the desk's model on the other real recordings

Each site teaches once by a map from the network and once by a map from a depth sensor. AbsRel is
taken after a scale and a shift for each image. Maps and models in the folder are used again.
"""

import argparse
import io
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from itertools import islice
from pathlib import Path

import numpy as np

from simsync_ros.cli.main import main as simsync
from simsync_ros.config import SENSOR, Config, DepthConfig
from simsync_ros.evaluation import depth_error, evaluate
from simsync_ros.io.datasets.sequences import Sequence as Recording
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.offline.pipeline import map_frames
from simsync_ros.sim.room import Footage, loop, pinhole, room
from simsync_ros.vision.depth.network import DepthNetwork
from simsync_ros.vision.depth.site import LANDMARKS, Site, describe
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import DepthKind, Frame

_HALF_S = 13.3
_SCORED_EVERY, _IMAGES_ELSEWHERE = 7, 12
_CAMERA = pinhole(320, 240)
_UNSEEN = {"radius": 0.9, "heading_deg": 195}
_OTHERS = [
    *("hololens_room", "bonn_crowd", "euroc_mh01", "euroc_mh05", "kitti_odometry/sequences/00"),
    "kitti_raw/2011_09_26/2011_09_26_drive_0005_sync",
]


def adapted(recording: Path, teacher: str, model: str, folder: Path, *options: str) -> str | None:
    """The model that a map of the recording gives, unless it is refused."""
    if not (folder / "map.db").exists():
        with redirect_stdout(io.StringIO()):
            simsync(["run", str(recording), "--depth", teacher, "--out", str(folder), *options])
    if not (out := folder.with_suffix(".onnx")).exists():
        simsync(["adapt", str(folder / "map.db"), "--depth", model, "--out", str(out)])
    return str(out) if out.exists() else None


def score(
    name: str, models: dict[str, str | None], frames: Sequence[Frame], lens: Rectifier
) -> None:
    """The first model is the one that was not adapted."""
    before = 0.0
    for teacher, model in models.items():
        if model is None:
            print(f"{name}, {teacher}: refused")
            continue
        network = DepthNetwork(DepthConfig(model))
        errors = [
            depth_error(network.predict(lens.image(f.image), lens.camera.fx), lens.depth(f.depth))
            for f in frames
        ]
        before = before or float(np.mean(errors))
        change = np.mean(errors) / before - 1
        print(f"{name}, {teacher}: AbsRel {np.mean(errors):.4f} ({change:+.0%})", flush=True)


def visit(name: str, model: str, frames: Footage | Recording) -> None:
    """Map with one camera. The truth only scores the result."""
    images: Iterable[Frame] = (Frame(frame.stamp_ns, frame.image) for frame in frames)
    run = map_frames(images, frames.camera, Config(depth=DepthConfig(model)))
    result, kinds = run.result, [v.keyframe.depth_kind for v in run.mapper.state.main_segment()]
    errors = evaluate(result.trajectory, frames.ground_truth, with_scale=True)
    scale = f"scale off by {1 / errors.truth_from_estimate.scale - 1:+.1%}"
    print(
        f"{name}: on site in {kinds.count(DepthKind.ON_SITE)} of {len(kinds)} keyframes, "
        f"{scale if result.metric else 'scale unknown'}, "
        f"{'trusted' if result.quality.trusted else 'not trusted'}",
        flush=True,
    )


def elsewhere(path: Path, original: str, model: str) -> None:
    """No keyframe can vote on the scale unless its image is recognised, so images will do."""
    networks = [DepthNetwork(DepthConfig(one)) for one in (original, model)]
    site = Site.from_text(networks[1].metadata[LANDMARKS])
    sequence = open_sequence(path, with_depth=(path / "depth.txt").exists())
    lens, recognised, errors = Rectifier(sequence.camera, 640), [], []
    for frame in islice(sequence, 0, None, len(sequence) // _IMAGES_ELSEWHERE):
        image = lens.image(frame.image)
        new = networks[1].predict(image)
        recognised.append(site.in_metres(new, describe(image), lens.camera) is not None)
        if frame.depth is not None:
            both = networks[0].predict(image, lens.camera.fx), new
            errors.append([depth_error(one, lens.depth(frame.depth)) for one in both])
    depth = ", AbsRel {:.3f} before and {:.3f} after".format(*np.mean(errors, 0)) if errors else ""
    print(f"{path.name}: on site in {sum(recognised)} of {len(recognised)} images{depth}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model")
    parser.add_argument("--out", type=Path, required=True)
    parts = ["desk", "room", "lookalike", "elsewhere"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    model, out, parts = arguments.model, arguments.out, arguments.parts
    teachers = {"one camera": model, "depth sensor": SENSOR}

    def models(name: str, recording: Path, *options: str) -> dict[str, str | None]:
        return {"before": model} | {
            label: adapted(recording, source, model, out / f"{name}_{label[:3]}", *options)
            for label, source in teachers.items()
        }

    if {"desk", "elsewhere"} & set(parts):
        desk = arguments.data / "rgbd_dataset_freiburg1_xyz"
        own = models("desk", desk, "--end", str(_HALF_S))
        if "desk" in parts:
            half = open_sequence(desk, with_depth=True, start=_HALF_S)
            frames = [*islice((f for f in half if f.depth is not None), 0, None, _SCORED_EVERY)]
            score("desk", own, frames, Rectifier(half.camera, 640))
        if (metric := own["depth sensor"]) and "desk" in parts:
            visit("desk, second half", metric, open_sequence(desk, start=_HALF_S))
        for name in _OTHERS if metric and "elsewhere" in parts else ():
            elsewhere(arguments.data / name, model, metric)
    if {"room", "lookalike"} & set(parts):
        scene, route = room(), loop(70, laps=0.5, **_UNSEEN)
        if not (walk := out / "walk").exists():
            Footage(scene, loop(160), _CAMERA, noise=1).write_tum(walk)
        own = models("room", walk)
        if "room" in parts:
            views = Footage(scene, loop(20, laps=0.97, **_UNSEEN), _CAMERA, noise=1)
            score("room", own, list(views), Rectifier(_CAMERA, _CAMERA.width))
        visits = {"room, unseen route": (scene, _CAMERA)} if "room" in parts else {}
        if "lookalike" in parts:
            visits |= {
                "the room through a wider lens": (scene, pinhole(424, 240, 90)),
                "another room of its kind": (room(1), _CAMERA),
                "the room, 15% wider and longer": (scene.stretched(1.15, 1.15, 1), _CAMERA),
                "the room, 30% longer": (scene.stretched(1.3, 1, 1), _CAMERA),
                "an exact replica, 30% larger": (scene.stretched(1.3, 1.3, 1.3), _CAMERA),
            }
        if metric := own["depth sensor"]:
            for name, (where, camera) in visits.items():
                visit(name, metric, Footage(where, route, camera, noise=1))


if __name__ == "__main__":
    main()
