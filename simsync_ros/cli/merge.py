"""`simsync merge`: join saved maps into one, with one certificate and one verdict."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from simsync_ros.cli.map_results import add_output_arguments, solve, write_map_results
from simsync_ros.cli.options import read_settings
from simsync_ros.cli.verdicts import trust_status
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import write_trajectory
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult, in_sequence
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.merging.gathering import Period, gather
from simsync_ros.offline.merging.inheritance import with_inherited_doubts
from simsync_ros.offline.merging.joining import join_segments
from simsync_ros.offline.merging.worlds import Worlds
from simsync_ros.offline.saved_map import SavedMap, read_map, require_linked
from simsync_ros.report.saved_run import read_run
from simsync_ros.report.summary import labelled, summary
from simsync_ros.results.manifest import MAP_FILE
from simsync_ros.results.placing import Placing
from simsync_ros.results.products import write_map
from simsync_ros.results.staging import Stage, prepare_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "maps", type=Path, nargs="+", metavar="MAP.db", help="two or more; they are only read"
    )
    add_output_arguments(parser)


def main(arguments: argparse.Namespace) -> int:
    config, paths, out_dir = read_settings(arguments.config), arguments.maps, arguments.out
    if len(paths) < 2:
        raise InputError("give at least two maps; `simsync export` takes a single one")
    inputs = [read_map(path, config) for path in paths]
    for saved in inputs:
        require_linked(saved)
    _check_files(paths, out_dir / MAP_FILE)
    prepare_output(out_dir)

    worlds = Worlds([saved.state for saved in inputs])
    state, periods = gather([saved.state for saved in inputs], config)
    joint_config = allowing_for([saved.lens_error for saved in inputs], config)
    obstacles = join_segments(state, joint_config)
    worlds.pass_on(state, periods)
    mapper = Mapper(joint_config, state)
    result = with_inherited_doubts(solve(mapper), state, inputs, periods, config)

    anchor = next(k for k, p in enumerate(periods) if p.holds(result.keyframe_stamps_ns[0]))
    mount = inputs[anchor].base_from_camera
    name = " + ".join(str(Path(path.parent.name, path.name)) for path in paths)
    robots, mounts = _origins(state, inputs, periods)
    guesses = {pinhole: guess for saved in inputs for pinhole, guess in saved.guesses.items()}
    with Stage(out_dir) as stage:
        write_map(stage.path / MAP_FILE, mapper, mount, guesses)
        rows = write_map_results(
            stage.path, name, mapper, result, mount, config, robots, mounts, guesses
        )
        _write_own_trajectories(stage.path, result, periods)
        stage.commit()
    for number, path in enumerate(paths):
        fate = _fate(number, state, periods, paths, obstacles)
        print(labelled({f"Map {number}": f"{path}: {fate}"}))
    print(summary(run := read_run(out_dir)))
    if rows:
        print(labelled(rows))
    return trust_status(arguments, run.verdict)


def _check_files(paths: Sequence[Path], joint: Path) -> None:
    for first, second in combinations(paths, 2):
        if first.samefile(second):
            raise InputError(f"{first} and {second} are the same map")
    if joint.exists():
        for path in (path for path in paths if path.samefile(joint)):
            raise InputError(f"the joint map would replace the input {path}; choose another --out")
        MapStore(joint).close()  # only a sound map that is not in use may be replaced


def _origins(
    state: MapState, inputs: Sequence[SavedMap], periods: Sequence[Period]
) -> tuple[dict[int, str], dict[int, Sim3]]:
    """For each session of the joint map, its input's number as text, and its mount if known."""
    robots, mounts = {}, {}
    for number, (saved, period) in enumerate(zip(inputs, periods, strict=True)):
        for session in {vertex.session for vertex in period.among(state.graph.vertices.values())}:
            robots[session] = str(number)
            if mount := saved.mounts.get(session) or saved.base_from_camera:
                mounts[session] = mount
    return robots, mounts


def _write_own_trajectories(folder: Path, result: MapResult, periods: Sequence[Period]) -> None:
    """Each input's frames in the main segment, under their own stamps."""
    for number, period in enumerate(periods):
        own = in_sequence(
            one.take(period.holds(one.stamps_ns)) for one in result.trajectories.values()
        )
        if len(own):
            own = Placing(result).trajectory(own)
            own = replace(own, stamps_ns=own.stamps_ns - period.delay_ns)
            write_trajectory(folder / f"trajectory_{number}.txt", own)


def _fate(
    number: int,
    state: MapState,
    periods: Sequence[Period],
    paths: Sequence[Path],
    obstacles: Mapping[int, str],
) -> str:
    """Where an input has ended up."""
    period, main = periods[number], state.main_segment()
    own = period.among(state.graph.vertices.values())
    inside = set(own).intersection(main)
    homes = [main] if inside else [s for s in state.graph.segments() if set(own).intersection(s)]
    company = ", ".join(
        str(path)
        for path, other in zip(paths, periods, strict=True)
        if other is not period and any(map(other.among, homes))
    )
    if inside:
        fate = (
            f"joined to {company}" if company else "NOT joined; the results are of this map alone"
        )
        fate += f", {len(inside)} of {len(own)} keyframes in trajectory_{number}.txt"
    else:
        why = next((obstacles[v.id] for v in own if v.id in obstacles), "no overlap was found")
        fate = f"stays APART, since {why}; only {MAP_FILE} holds it"
        fate += f", joined to {company}" if company else ""
    if period.delay_ns:
        fate += f"; its stamps are {period.delay_ns // NANOSECONDS} s later in the joint files"
    return fate
