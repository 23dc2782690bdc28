"""`simsync run` on every frame beside pycolmap's global pipeline on every eighth.

    python benchmarks/speed.py SEQUENCE MODEL.onnx

Both get all cores and are timed by the wall clock, so run this on an idle machine.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from colmap_peer import reconstruct

from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.offline.warmup import warm_up

_STRIDE = 8


def time_simsync(folder: Path, model: Path, scratch: Path) -> float:
    """Seconds for the whole command, from the interpreter's start to the last file."""
    command = [sys.executable, "-m", "simsync_ros.cli", "run", str(folder), "--depth", str(model)]
    start = time.perf_counter()
    process = subprocess.Popen([*command, "--out", str(scratch / "out")])
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit("simsync run failed")
    print(f"simsync: {seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MB")
    return seconds


def time_colmap(folder: Path) -> float:
    """Seconds for features, sequential matching and global mapping."""
    sequence = open_sequence(folder)
    estimate, seconds = reconstruct(itertools.islice(sequence, 0, None, _STRIDE), sequence.camera)
    truth = sequence.ground_truth
    error = f", ATE {evaluate(estimate, truth, with_scale=True).ate:.4f} m" if truth else ""
    print(f"pycolmap: {seconds:.1f} s, {len(estimate)} frames{error}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("model", type=Path)
    arguments = parser.parse_args()
    warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        ours = time_simsync(arguments.sequence, arguments.model, Path(scratch))
        theirs = time_colmap(arguments.sequence)
    print(f"simsync is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
