"""A monocular run's cloud against the depth sensor that the run never saw.

    simsync run SEQUENCE --depth MODEL.onnx --out out
    python benchmarks/dense_map.py SEQUENCE out

The sensor's depth images are placed by the estimated poses, and the cloud is scaled by the
trajectory's Sim(3) alignment, so nothing is fitted to the depth.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.evaluation import evaluate
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.ply import read_cloud
from simsync_ros.io.formats.trajectory import read_trajectory
from simsync_ros.vision.preprocessing.rectify import Rectifier

_RANGE_M = 2.0  # the sensor is the better of the two only at short range
_TOLERANCE_M = 0.02
_PIXEL_STRIDE, _FRAME_STRIDE = 4, 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("result", type=Path)
    arguments = parser.parse_args()
    sequence = open_sequence(arguments.sequence, with_depth=True)
    if sequence.ground_truth is None:
        raise SystemExit(f"{arguments.sequence} has no ground truth")
    path = read_trajectory(arguments.result / "trajectory.txt")
    scale = evaluate(path, sequence.ground_truth, with_scale=True).truth_from_estimate.scale
    cloud = scale * read_cloud(arguments.result / "cloud.ply")[0]

    rectifier, parts = Rectifier(sequence.camera, sequence.camera.width), []
    with_depth = ((f.stamp_ns, f.depth) for f in sequence if f.depth is not None)
    for count, (stamp_ns, raw) in enumerate(with_depth):
        if count % _FRAME_STRIDE == 0:
            depth = rectifier.depth(raw)[::_PIXEL_STRIDE, ::_PIXEL_STRIDE]
            y, x = np.nonzero((depth > 0) & (depth < _RANGE_M))
            points = rectifier.camera.rays(_PIXEL_STRIDE * np.c_[x, y]) * depth[y, x, None]
            row = np.abs(path.stamps_ns - stamp_ns).argmin()
            parts.append(points @ path.rotations[row].T + scale * path.positions[row])
    sensor = np.vstack(parts)

    in_range = KDTree(scale * path.positions).query(cloud)[0] < 0.9 * _RANGE_M
    errors = KDTree(sensor).query(cloud[in_range])[0]
    gaps = KDTree(cloud).query(sensor[::10])[0]
    print(f"{len(cloud)} points, {in_range.mean():.0%} of them within the sensor's range")
    for name, distances in (("cloud to sensor", errors), ("sensor to cloud", gaps)):
        print(
            f"{name}: median {1e3 * np.median(distances):.1f} mm, "
            f"{np.mean(distances < _TOLERANCE_M):.0%} within {1e3 * _TOLERANCE_M:.0f} mm"
        )


if __name__ == "__main__":
    main()
