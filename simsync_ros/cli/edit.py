"""`simsync edit`: a copy of a saved map without some of it, or with another origin."""

import argparse
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.cli.map_results import add_output_arguments, solve, write_map_results
from simsync_ros.cli.options import add_markers_argument, read_settings
from simsync_ros.cli.verdicts import trust_status
from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.io.formats.transforms import parse_pose
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.world.frame import MapFrame, hold, set_origin
from simsync_ros.offline.editing import Choice, drop, session_stamps
from simsync_ros.offline.merging.joining import join_segments
from simsync_ros.offline.saved_map import read_map, require_linked
from simsync_ros.parameters import override
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import labelled, summary
from simsync_ros.results.manifest import MAP_FILE
from simsync_ros.results.products import write_map
from simsync_ros.results.staging import Stage, prepare_output

_ROUNDING_S = 1e-6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map", type=Path, metavar="MAP.db", help="a saved map; it is only read")
    add(
        "--drop",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=("T0", "T1"),
        help="a stretch, in seconds from the map's first frame or as stamps; may be repeated",
    )
    add(
        "--drop-session",
        type=int,
        action="append",
        default=[],
        metavar="N",
        help="a session, counted from 1 as `simsync info` lists them; may be repeated",
    )
    add(
        "--origin",
        type=float,
        nargs=7,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="the pose in the ROS frame `map` (z up) that becomes the new origin",
    )
    add_markers_argument(parser)
    add_output_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    config: Config = read_settings(arguments.config)
    out_dir = arguments.out
    origin = parse_pose(" ".join(map(str, arguments.origin or ())), "--origin")
    if arguments.markers:
        config = override(config, {"world.markers": str(arguments.markers)})
    if not (arguments.drop or arguments.drop_session or origin or config.world.markers):
        raise InputError("give --drop, --drop-session, --origin or --markers")
    require_linked(saved := read_map(arguments.map, config))
    state, config = saved.state, allowing_for([saved.lens_error], config)
    chosen = _choice(state, arguments.drop, arguments.drop_session)
    if (out_dir / MAP_FILE).exists():
        if saved.path.samefile(out_dir / MAP_FILE):
            raise InputError(f"the edited map would replace {saved.path}; choose another --out")
        MapStore(out_dir / MAP_FILE).close()  # only a sound map that is not in use may be replaced

    MapFrame(state).follow(saved.base_from_camera)
    if not state.world.upright.held and state.readings.by_keyframe:
        Mapper(config, state).solve()  # for up, which a map of an earlier release does not store
    hold(state)
    before, segments = _counts(state), len(state.graph.segments())
    drop(state, chosen)
    if len(state.main_members()) < 2:
        raise InputError("that would leave no two linked keyframes")
    if len(state.graph.segments()) > segments:
        join_segments(state, config)
    prepare_output(out_dir)
    result = solve(mapper := Mapper(config, state))
    if origin:
        result = set_origin(state, result, origin)

    frames, keyframes = np.subtract(before, _counts(state))
    rows = {"Dropped": f"{frames} frames and {keyframes} keyframes"} if frames else {}
    if apart := len(state.graph.vertices) - len(state.main_members()):
        rows["Apart"] = f"{apart} keyframes are not linked to the rest; only {MAP_FILE} holds them"
    with Stage(out_dir) as stage:
        write_map(stage.path / MAP_FILE, mapper, saved.base_from_camera, saved.guesses)
        if saved.roster:
            with MapStore(stage.path / MAP_FILE) as store:
                saved.roster.copy_to(store)
        rows |= write_map_results(
            *(stage.path, saved.path.name, mapper, result, saved.base_from_camera, config),
            *(state.robots, saved.mounts, saved.guesses),
        )
        stage.commit()
    print(summary(run := read_run(out_dir)))
    if rows:
        print(labelled(rows))
    return trust_status(arguments, run.verdict)


def _counts(state: MapState) -> tuple[int, int]:
    return sum(map(len, session_stamps(state).values())), len(state.graph.vertices)


def _choice(state: MapState, stretches: list[list[float]], numbers: list[int]) -> Choice:
    sessions = session_stamps(state)
    for number in (number for number in numbers if not 1 <= number <= len(sessions)):
        raise InputError(f"the map has the sessions 1 to {len(sessions)}, and no session {number}")
    dropped = {list(sessions)[number - 1] for number in numbers}
    start_ns = min(int(own[0]) for own in sessions.values())
    times, spans = (np.concatenate([*sessions.values()]) - start_ns) / NANOSECONDS, []
    for first, last in stretches:
        if not first < last:
            raise InputError(f"--drop takes the earlier time first, got {first:g} and {last:g}")
        shift = start_ns / NANOSECONDS if first > times.max() else 0.0
        spans.append((first - shift - _ROUNDING_S, last - shift + _ROUNDING_S))
        if not ((spans[-1][0] <= times) & (times <= spans[-1][1])).any():
            raise InputError(
                f"the map has no frame from {first:.3f} to {last:.3f} s; it lasts "
                f"{times.max():.3f} s from the stamp {start_ns / NANOSECONDS:.3f}"
            )

    def chosen(session: int, stamps_ns: Array) -> Array:
        seconds, mask = (stamps_ns - start_ns) / NANOSECONDS, np.full(len(stamps_ns), False)
        for first, last in spans:
            mask |= (first <= seconds) & (seconds <= last)
        return mask | (session in dropped)

    return chosen
