"""`simsync info`: what a map or a recording holds."""

import argparse
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.equipment import calibrations
from simsync_ros.io.datasets.layouts import LAYOUTS, open_recording
from simsync_ros.io.datasets.recording import ReadOptions, Recording
from simsync_ros.io.datasets.sequences import find_ground_truth
from simsync_ros.io.text.tables import NANOSECONDS, stamp_text
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.storage.store_file import is_map
from simsync_ros.mapping.world.anchoring import with_scale
from simsync_ros.offline.editing import session_stamps
from simsync_ros.offline.saved_map import SavedMap, open_map
from simsync_ros.report.summary import labelled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a map (.db), or a recording as for `run`")
    add("--image-topic", metavar="TOPIC", help="in a bag with several cameras")


def main(arguments: argparse.Namespace) -> int:
    path = arguments.input
    if _is_map(path):
        with open_map(path, Config()) as saved:
            rows = _of_map(saved)
    else:
        rows = _of_recording(path, ReadOptions(image_topic=arguments.image_topic))
    print(labelled(rows))
    return 0


def _is_map(path: Path) -> bool:
    """A ROS 2 bag is an SQLite file too, but a map may have any name."""
    return path.is_file() and (path.suffix == ".db" or is_map(path))


def _of_map(saved: SavedMap) -> dict[str, str]:
    state, vertices = saved.state, list(saved.state.graph.vertices.values())
    rows = {"Map": f"{saved.path}, {saved.path.stat().st_size / 1e6:.1f} MB"}
    if not vertices:
        return rows | {"Keyframes": "0"}
    edges, main = list(state.graph.edges(vertices)), state.main_segment()
    sizes = sorted((len(segment) for segment in state.graph.segments()), reverse=True)
    sessions = len({vertex.session for vertex in vertices})
    readings = [readings for _, readings in state.readings.by_keyframe.values()]
    unit = "in an arbitrary unit"
    if main[0].noise.metric or with_scale(state, main, Fusion(state).settle(main)).observable:
        unit = "m"
    stamps = session_stamps(state)
    start_ns = min(own[0] for own in stamps.values())
    extent = np.ptp([vertex.map_from_camera.translation for vertex in main], axis=0)
    return rows | {
        "Keyframes": f"{len(vertices)} from {sessions} session{'s' * (sessions > 1)}",
        "Frames": _span(state.frames.place(vertices)[0].tolist()),
        **{
            f"Session {number}": _session(own - start_ns, state.robots.get(session, ""))
            for number, (session, own) in enumerate(stamps.items(), 1)
        },
        "Segments": f"{len(sizes)}, of {', '.join(map(str, sizes))} keyframes",
        "Edges": f"{len(edges)}, {sum(edge.loop != NO_LOOP for edge in edges)} of them provisional",
        "Extent": f"{' x '.join(f'{side:.2f}' for side in extent)} {unit}",
        "Camera": _tally(_camera(vertex.camera) for vertex in vertices),
        "Depth": _tally(vertex.keyframe.depth_kind.value for vertex in vertices),
        "Features": _tally(vertex.keyframe.feature_kind for vertex in vertices),
        "IMU": "yes" if any(part.samples for part in readings) else "no",
        "Odometry": "yes" if any(part.odometry for part in readings) else "no",
        "Mount": "unknown" if saved.base_from_camera is None else "known",
        "Frame": f"by the {state.world.upright.basis.value}".replace("the gravity", "gravity"),
        "GNSS": f"{len(state.world.fixes)} fixes" if state.world.fixes else "no",
    }


def _session(times_ns: Array, robot: str) -> str:
    first, last = times_ns[[0, -1]] / NANOSECONDS
    return f"{len(times_ns)} frames, {first:.2f} to {last:.2f} s" + f", by {robot}" * bool(robot)


def _of_recording(path: Path, options: ReadOptions) -> dict[str, str]:
    recording = open_recording(path, options)
    rows = {"Recording": f"{path}, {next(x.name for x in LAYOUTS if x.recognises(path))}"}
    stamps_ns, size = [], ""
    try:
        for shot in recording.shots():
            stamps_ns.append(shot.stamp_ns)
            size = size or "{1}x{0}".format(*shot.load_image().shape)
    except InputError as error:
        rows["Damage"] = str(error)
    sensors = {
        "Depth": recording.has_depth,
        "Stereo": recording.has_right,
        "IMU": recording.load_imu,
        "GNSS": recording.load_fixes,
    }
    return rows | {
        "Frames": _span(stamps_ns),
        "Images": size or "none",
        "Calibration": _calibration(path, recording, options),
        **{name: "yes" if present else "no" for name, present in sensors.items()},
        "Ground truth": _truth(path, recording),
    }


def _truth(path: Path, recording: Recording) -> str:
    try:
        return "no" if find_ground_truth(path, recording, None) is None else "yes"
    except InputError as error:
        return str(error)


def _calibration(path: Path, recording: Recording, options: ReadOptions) -> str:
    try:
        return _camera(calibrations(path, recording, options)[0].left().raw)
    except InputError as error:
        return str(error)


def _camera(camera: Camera) -> str:
    lens = camera.model if any(camera.distortion) or camera.model == "equidistant" else "pinhole"
    return (
        f"{camera.width}x{camera.height} {lens}, fx {camera.fx:.1f}, fy {camera.fy:.1f}, "
        f"cx {camera.cx:.1f}, cy {camera.cy:.1f}"
    )


def _span(stamps_ns: list[int]) -> str:
    if len(set(stamps_ns)) < 2:
        return str(len(stamps_ns))
    first, last = min(stamps_ns), max(stamps_ns)
    rate = NANOSECONDS / np.median(np.diff(np.unique(stamps_ns)))
    seconds = (last - first) / NANOSECONDS
    return f"{len(stamps_ns)} at {rate:.1f} Hz, {seconds:.1f} s from {stamp_text(first)}"


def _tally(values: Iterable[str]) -> str:
    counts = Counter(values)
    if len(counts) == 1:
        return next(iter(counts))
    return "; ".join(f"{value} ({count} keyframes)" for value, count in counts.items())
