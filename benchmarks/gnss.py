"""One camera with poor satellite fixes: the error of geodetic.csv, with nothing fitted.

    python benchmarks/gnss.py KITTI_RAW_DRIVE MODEL.onnx [--seeds N]

The fixes are the drive's own reference at 1 Hz, with 2 m of noise on each axis and one 20 m jump.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from simsync_ros.geometry.earth import ecef_from_enu, to_ecef, to_geodetic
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.results.placing import GEODETIC_FILE

_ECEF_FROM_TRUTH = ecef_from_enu(np.array([49.0, 8.4, 110.0]))
_NOISE_M, _JUMP_M = 2.0, 20.0


def write_fixes(truth: Trajectory, seed: int, path: Path) -> None:
    """From a reference with z up."""
    random = np.random.default_rng(seed)
    taken = truth.at(np.arange(truth.stamps_ns[0], truth.stamps_ns[-1], 10**9), 10**9)
    positions = taken.positions + random.normal(0, _NOISE_M, taken.positions.shape)
    positions[random.integers(len(positions)), 0] += _JUMP_M
    table = np.column_stack([taken.stamps_ns / 1e9, to_geodetic(_ECEF_FROM_TRUTH.apply(positions))])
    np.savetxt(path, table, "%.9f", ",", header="time,lat,lon,alt", comments="")


def error(truth: Trajectory, out: Path) -> float:
    """Root mean square, in metres."""
    table = np.loadtxt(out / GEODETIC_FILE, delimiter=",", skiprows=1)
    stamps_ns = np.round(1e9 * table[:, 0]).astype(np.int64)
    true = truth.at(stamps_ns, 10**9)
    ours = to_ecef(table[np.isin(stamps_ns, true.stamps_ns), 1:])
    return float(np.sqrt(((ours - _ECEF_FROM_TRUTH.apply(true.positions)) ** 2).sum(axis=1).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drive", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--seeds", type=int, default=7)
    arguments = parser.parse_args()
    if (truth := open_sequence(arguments.drive).ground_truth) is None:
        parser.error(f"{arguments.drive} has no ground truth")
    errors = []
    for seed in range(arguments.seeds):
        with tempfile.TemporaryDirectory() as folder:
            fixes, out = Path(folder, "fixes.csv"), Path(folder, "out")
            write_fixes(truth, seed, fixes)
            options = arguments.drive, "--depth", arguments.model, "--gnss", fixes, "--out", out
            command = [sys.executable, "-m", "simsync_ros.cli", "run", *map(str, options)]
            subprocess.run(command, check=True, capture_output=True)
            errors.append(error(truth, out) if (out / GEODETIC_FILE).exists() else np.inf)
        print(f"seed {seed}: {errors[-1]:.2f} m", flush=True)
    print(f"median {statistics.median(errors):.2f} m, worst {max(errors):.2f} m")


if __name__ == "__main__":
    main()
