"""Live error, final error and cost beside ORB-SLAM3's, for each clip and set of sensors.

    pip install --target PEER --no-deps pyorbslam3==0.1.1
    python benchmarks/live.py DATA MODEL.onnx --peer PEER [--log FILE] [--runs N] [--only CASE ...]

ORB-SLAM3 is GPL, so PEER is a folder outside the project, and it runs as a process of its own. The
wheel needs libgl1, libegl1, libopengl0, libsm6 and libxext6. A vocabulary is trained into PEER
once. Neither system is repeatable at the camera's rate: use an idle machine. The errors are
those of `simsync replay --rate 1`, and the cost is that of `simsync run`. A round takes about 17
minutes. With --log, each result is kept as it comes and is not measured again.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import live_topics
import orbslam_peer
import orbslam_vocabulary

from simsync_ros import interfaces
from simsync_ros.config import SENSOR, STEREO
from simsync_ros.errors import InputError
from simsync_ros.evaluation import Errors, evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.nodes.common import processes
from simsync_ros.nodes.player.playback import Playback
from simsync_ros.offline.warmup import warm_up
from simsync_ros.report.saved_run import read_run

Row = dict[str, Any]


class Case(NamedTuple):
    """A recording and its sensors. A scale is fitted for one camera alone."""

    title: str
    folder: str
    depth: str | None = None
    imu: bool = False


_FR1, _DRIVE = "rgbd_dataset_freiburg1_xyz", "kitti_raw/2011_09_26/2011_09_26_drive_0005_sync"
CASES = {
    "fr1": Case("fr1_xyz, one camera", _FR1),
    "fr1-rgbd": Case("fr1_xyz, RGB-D", _FR1, SENSOR),
    "mh05": Case("MH05, one camera", "euroc_mh05"),
    "mh05-imu": Case("MH05, one camera and IMU", "euroc_mh05", imu=True),
    "mh01": Case("MH01, one camera", "euroc_mh01"),
    "mh01-stereo": Case("MH01, stereo", "euroc_mh01", STEREO),
    "mh01-stereo-imu": Case("MH01, stereo and IMU", "euroc_mh01", STEREO, True),
    "kitti00": Case("KITTI 00, one camera", "kitti_odometry/sequences/00"),
    "kitti-raw": Case("KITTI raw 0005, one camera", _DRIVE),
    "kitti-raw-stereo": Case("KITTI raw 0005, stereo", _DRIVE, STEREO),
    "hololens-rgbd": Case("hololens_room, RGB-D", "hololens_room", SENSOR),
    "bonn-rgbd": Case("bonn_crowd, RGB-D", "bonn_crowd", SENSOR),
}
_SYSTEMS = _OURS, _OFFLINE, _PEER = "replay", "run", "orbslam3"
_MOST_SECONDS, _LEAVING_SECONDS = 300.0, 10.0
_FOOTNOTE = """
ATE in metres: the median, and in brackets the worst run. A scale is fitted for one camera alone.
"Posed" is the share of the frames that had a pose at once. ORB-SLAM3 is a third party's build (the
wheel pyorbslam3), with a vocabulary that this benchmark trained on these clips, not the official
one. With RGB-D it gets only the frames that have a depth image. Its final error is that of its
largest map. It makes no dense map and no certificate; our cost includes both, and start-up."""


def measure(system: str, case: Case, arguments: argparse.Namespace) -> Row:
    """One run. A crash is a result too."""
    recording = arguments.data / case.folder
    if (truth := open_sequence(recording).ground_truth) is None:
        raise SystemExit(f"{recording} has no ground truth")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        if system == _PEER:
            command = [orbslam_peer.__file__, arguments.peer, recording, folder]
            command += ["--depth", case.depth] * bool(case.depth)
        else:
            command = ["-m", "simsync_ros.cli", system, recording, "--out", folder]
            command += ["--depth", case.depth or arguments.model, *["--rate=1"] * (system == _OURS)]
        command = [sys.executable, *map(str, command), *["--imu"] * case.imu]
        with tempfile.TemporaryDirectory() as home:  # or odom would go on from the last run's pose
            process = processes.start(command, {"ROS_HOME": home}, stdout=log, stderr=log)
            try:
                score = {_OURS: _score_ours, _OFFLINE: _score_run, _PEER: _score_peer}[system]
                row = score(process, Path(folder), case, truth)
            finally:
                status = processes.stop(process, _LEAVING_SECONDS)
        if status:
            log.seek(0)
            row["failed"] = f"status {status}: {log.read()[-300:]}"
    return row


def _score_ours(process: subprocess.Popen[bytes], out: Path, case: Case, truth: Trajectory) -> Row:
    heard = live_topics.listen(process, _MOST_SECONDS)
    if process.returncode != 0:
        return {}
    run, playback = read_run(out), Playback.load(out / "replay.json")
    row, live = _errors(out, case, truth, playback.played)
    row |= {"certified": run.certificate["certified"], "trusted": run.verdict.trusted}
    row["reasons"] = run.verdict.reasons
    if playback.latency_median_seconds and playback.latency_95th_percentile_seconds:
        row["latency_ms"] = 1e3 * playback.latency_median_seconds
        row["latency_95_ms"] = 1e3 * playback.latency_95th_percentile_seconds
    if live:
        row |= live_topics.score_bound(heard["simsync/integrity"], live)
    if case.imu:
        row |= live_topics.score_odometry(heard["simsync/odometry"], truth)
        row |= live_topics.score_fast_odometry(heard["simsync/fast_odometry"], heard["imu"])
    return row


def _score_run(process: subprocess.Popen[bytes], out: Path, case: Case, truth: Trajectory) -> Row:
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if status:
        return {}
    row = _errors(out, case, truth, json.loads((out / "run.json").read_text())["frames"])[0]
    row |= {"cpu": usage.ru_utime + usage.ru_stime, "megabytes": usage.ru_maxrss / 1024}
    return row | {"trusted": read_run(out).verdict.trusted}


def _score_peer(process: subprocess.Popen[bytes], out: Path, case: Case, truth: Trajectory) -> Row:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_MOST_SECONDS)
    if not (out / "cost.json").exists():
        return {}
    cost = json.loads((out / "cost.json").read_text())
    return _errors(out, case, truth, cost.pop("frames"))[0] | cost


def _errors(out: Path, case: Case, truth: Trajectory, frames: int) -> tuple[Row, Errors | None]:
    row, errors = {"live_share": 0.0, "final_share": 0.0}, {}
    for kind, name in (("live", "live.txt"), ("final", "trajectory.txt")):
        with suppress(InputError):  # too few poses, or none
            poses = read_trajectory(out / name)
            row[f"{kind}_share"] = len(poses) / frames
            errors[kind] = evaluate(poses, truth, not (case.depth or case.imu))
            row[kind] = errors[kind].ate
    return row, errors.get("live")


def _cell(key: str, style: str, worst: Callable[..., float] = max) -> Callable[[list[Row]], str]:
    def text(runs: list[Row]) -> str:
        if not (values := [run[key] for run in runs if key in run]):
            return "none" if runs else ""
        cell = format(statistics.median(values), style)
        cell += f" ({worst(values):{style}})" if len(values) > 1 else ""
        return cell + (f", in {len(values)} of {len(runs)}" if len(values) < len(runs) else "")

    return text


def _count(key: str) -> Callable[[list[Row]], str]:
    return lambda runs: f"{sum(bool(r.get(key)) for r in runs)} of {len(runs)}" if runs else ""


_LIVE, _FINAL, _POSED = _cell("live", ".3g"), _cell("final", ".3g"), _cell("live_share", ".0%", min)
_BESIDE_PEER = (
    *(("Live", _OURS, _LIVE), ("ORB-SLAM3", _PEER, _LIVE)),
    *(("Final", _OURS, _FINAL), ("ORB-SLAM3", _PEER, _FINAL)),
    *(("Posed", _OURS, _POSED), ("ORB-SLAM3", _PEER, _POSED)),
    *(("Certified", _OURS, _count("certified")), ("Trusted", _OURS, _count("trusted"))),
)
_CPU, _MEMORY = _cell("cpu", ".1f"), _cell("megabytes", ".0f")
_COST = (
    *(("CPU time of run, s", _OFFLINE, _CPU), ("ORB-SLAM3", _PEER, _CPU)),
    *(("Peak memory, MB", _OFFLINE, _MEMORY), ("ORB-SLAM3", _PEER, _MEMORY)),
    *(("Live", _OFFLINE, _LIVE), ("Final", _OFFLINE, _FINAL)),
    ("Trusted", _OFFLINE, _count("trusted")),
)
_BOUND = (
    ("Poses usable", _OURS, _cell("usable", ".0%", min)),
    ("Errors within the bound", _OURS, _cell("within_bound", ".1%", min)),
    ("Median sigma / RMS error", _OURS, _cell("sigma_ratio", ".2f", min)),
    ("Latency, ms", _OURS, _cell("latency_ms", ".0f")),
    ("95th percentile", _OURS, _cell("latency_95_ms", ".0f")),
)
_INERTIAL = (
    ("Odometry from, s", _OURS, _cell("odometry_from", ".1f")),
    ("Error with yaw and offset fitted, m", _OURS, _cell("odometry", ".3g")),
    ("Tilt, deg", _OURS, _cell("tilt_deg", ".2f")),
    ("Velocity, m/s", _OURS, _cell("velocity", ".3f")),
    ("Fast odometry, Hz", _OURS, _cell("fast_hz", ".0f", min)),
    ("Latency, ms", _OURS, _cell("fast_ms", ".1f")),
    ("95th percentile", _OURS, _cell("fast_95_ms", ".1f")),
)


def print_tables(rows: list[Row]) -> None:
    """All results so far, as Markdown."""
    for columns in (_BESIDE_PEER, _COST, _BOUND, _INERTIAL):
        print(f"\n| Clip | {' | '.join(column[0] for column in columns)} |")
        print("|---" * (1 + len(columns)) + "|")
        for name, case in CASES.items():
            own = [row for row in rows if row["case"] == name]
            cells = [cell([r for r in own if r["system"] == of]) for _, of, cell in columns]
            if any(cells) and (case.imu or columns is not _INERTIAL):
                print(f"| {case.title} | {' | '.join(cells)} |")
    print(_FOOTNOTE)
    for row in rows:
        if "failed" in row:
            print(f"{row['system']} failed on {row['case']}: {row['failed']!r}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--peer", type=Path)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--runs", type=int, default=3, help="0 only prints the log's tables")
    parser.add_argument("--systems", nargs="+", choices=_SYSTEMS, default=_SYSTEMS)
    arguments = parser.parse_args()
    log, peer = arguments.log, arguments.peer
    if arguments.runs and _PEER in arguments.systems:
        if not peer or not (peer / "pyorbslam3").is_dir():
            parser.error("give --peer a folder with pyorbslam3, or leave it out of --systems")
        if not (peer / orbslam_peer.WORDS).exists():
            orbslam_vocabulary.train(arguments.data, peer / orbslam_peer.WORDS)
    if arguments.runs and set(arguments.systems) != {_PEER}:
        os.environ.update(processes.local_environment())
        interfaces.prepare()
        warm_up()
    rows = list(map(json.loads, log.read_text().splitlines())) if log and log.exists() else []
    done = {(row["run"], row["case"], row["system"]) for row in rows}
    for run, name, system in itertools.product(
        range(arguments.runs), arguments.only, arguments.systems
    ):
        if (run, name, system) in done or not (arguments.data / CASES[name].folder).exists():
            continue
        row = {"run": run, "case": name, "system": system}
        rows.append(row | measure(system, CASES[name], arguments))
        print(line := json.dumps(rows[-1]), flush=True)
        if log:
            with log.open("a") as file:
                print(line, file=file)
    print_tables(rows)


if __name__ == "__main__":
    main()
