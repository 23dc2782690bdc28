"""The error of merged maps: two robots on a rendered ring, and the HoloLens clip cut in three.

python benchmarks/merge.py [--room hololens_room] [--keep DIR]
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from simsync_ros.cli.main import main as simsync
from simsync_ros.evaluation import evaluate
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory
from simsync_ros.sim.room import Footage, look, pinhole
from simsync_ros.sim.room.floors import Floor, drive

_SHARE = 0.6  # of the ring, for each robot
_PARTS = (0.0, 0.4), (0.3, 0.7), (0.6, 1.0)  # of the recording


def _mapped(recording: Path, out: Path) -> Path:
    if not (out / "map.db").exists():
        assert simsync(["run", str(recording), "--depth", "sensor", "--out", str(out)]) == 0
    return out / "map.db"


def _chained(parts: list[Trajectory]) -> Trajectory:
    rotations = np.concatenate([part.rotations for part in parts])
    positions = np.concatenate([part.positions for part in parts])
    return Trajectory(10**9 * np.arange(len(positions)), rotations, positions)


def _score(out: Path, estimates: list[Path], recordings: list[Path]) -> tuple[float, str]:
    """The ATE of all the trajectories under one rigid alignment, and a line about it."""
    parts = [read_trajectory(path) for path in estimates]
    truths = [
        read_trajectory(recording / "groundtruth.txt").at(part.stamps_ns, 10**9, 10**6)
        for recording, part in zip(recordings, parts, strict=True)
    ]
    ate = evaluate(_chained(parts), _chained(truths), with_scale=False).ate
    certified = json.loads((out / "certificate.json").read_text())["certified"]
    trusted = json.loads((out / "quality.json").read_text())["trusted"]
    frames = sum(map(len, parts))
    return ate, f"ATE {ate:.4f} m over {frames} frames, certified {certified}, trusted {trusted}"


def _merged(recordings: list[Path], out: Path) -> tuple[float, str]:
    maps = [_mapped(path, path.with_name(f"{path.name}_map")) for path in recordings]
    start = time.process_time()
    assert simsync(["merge", *map(str, maps), "--out", str(out)]) == 0
    seconds = time.process_time() - start
    ate, line = _score(out, [out / f"trajectory_{k}.txt" for k in range(len(maps))], recordings)
    return ate, f"{line}, merged in {seconds:.0f} CPU seconds"


def ring_recordings(work: Path) -> list[Path]:
    """A corridor 2 m wide round a square block. The robots start at opposite corners."""
    scene = Floor([(-6, -6), (6, -6), (6, 6), (-6, 6)]).scene([(0, 0, 8)])
    recordings = []
    for robot, side in enumerate((5.0, -5.1)):
        last = side * (1 - 2 * (4 * _SHARE - 2))
        way = [(-side, -side), (side, -side), (side, side), (last, side)]
        poses = [base @ look((0, 0, 1.0 + 0.1 * robot), 0, -5) for base in drive(way)]
        recordings.append(work / f"robot_{robot}")
        if not recordings[-1].exists():
            Footage(scene, poses, pinhole(400, 300), 10, noise=1.0, seed=robot).write_tum(
                recordings[-1]
            )
    return recordings


def ring(work: Path) -> str:
    """Each robot's own map of it, merged."""
    return f"two robots on a 40 m ring: {_merged(ring_recordings(work), work / 'ring')[1]}"


def thirds(source: Path, work: Path) -> str:
    """Three overlapping parts of a TUM folder, against one run over all of it."""
    rows = [row for row in (source / "rgb.txt").read_text().splitlines() if row[:1] != "#"]
    recordings = [work / f"part_{number}" for number in range(len(_PARTS))]
    for folder, (start, end) in zip(recordings, _PARTS, strict=True):
        if not folder.exists():
            folder.mkdir()
            for file in (file for file in source.iterdir() if file.name != "rgb.txt"):
                (folder / file.name).symlink_to(file.resolve())
            own = rows[round(start * len(rows)) : round(end * len(rows))]
            (folder / "rgb.txt").write_text("\n".join(own) + "\n")
    whole = _mapped(source, work / "whole").parent
    single, merged = (
        _score(whole, [whole / "trajectory.txt"], [source]),
        _merged(recordings, work / "thirds"),
    )
    return f"one run: {single[1]}\nthree parts: {merged[1]}; {merged[0] / single[0]:.2f} times"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--room", type=Path, help="a TUM folder to cut, in place of the ring")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the maps for the next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = arguments.keep or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        print(thirds(arguments.room, work) if arguments.room else ring(work))
