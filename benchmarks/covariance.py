"""The share of the tracker's steps that fall inside their own 95% region.

python benchmarks/covariance.py SEQUENCE --depth sensor|MODEL.onnx
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp
from scipy.stats import chi2

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, Config
from simsync_ros.geometry import Camera
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.parameters import override
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.records import Frame
from simsync_ros.vision.tracking.tracker import Tracker

_SCALE_WINDOW = 21


def step_chi2(
    estimate: Trajectory, covariances: Array, truth: Trajectory, with_scale: bool
) -> Array:
    """Each step's squared error in its own covariance (n - 1, 6, 6), against interpolated truth.

    `with_scale`, the unit of length is fitted over the steps around each.
    """
    seconds, wanted = ((poses.stamps_ns - truth.stamps_ns[0]) / 1e9 for poses in (truth, estimate))
    wanted = np.clip(wanted, seconds[0], seconds[-1])
    true = (
        Slerp(seconds, Rotation.from_matrix(truth.rotations))(wanted),
        np.column_stack([np.interp(wanted, seconds, axis) for axis in truth.positions.T]),
    )
    ours, theirs = (
        np.hstack(
            [
                turns[1:].inv().apply(np.diff(places, axis=0)),
                (turns[:-1].inv() * turns[1:]).as_rotvec(),
            ]
        )
        for turns, places in ((Rotation.from_matrix(estimate.rotations), estimate.positions), true)
    )
    if with_scale:
        lengths = (np.linalg.norm(steps[:, :3], axis=1) for steps in (ours, theirs))
        made, meant = (np.convolve(each, np.ones(_SCALE_WINDOW), "same") for each in lengths)
        theirs[:, :3] *= (made / meant)[:, None]
    errors = ours - theirs
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)


def share_inside(
    frames: Iterable[Frame], camera: Camera, truth: Trajectory, config: Config
) -> float:
    """Track alone, as when neither the network nor the mapper keeps up."""
    tracker, builder, rows = Tracker(camera, config), KeyframeBuilder(config), []
    for frame in frames:
        tracking = tracker.track(frame)
        if tracking.candidate is not None:
            tracker.adopt(builder.build(tracking.candidate, hurried=True))
        if (pose := tracking.odom_from_camera) is not None:
            rows.append((frame.stamp_ns, pose.rotation, pose.translation, tracking.step_covariance))
    *poses, covariances = zip(*rows, strict=True)
    known = np.array([np.eye(6) * 1e-12 if each is None else each for each in covariances[1:]])
    errors = step_chi2(
        Trajectory(*map(np.array, poses)), known, truth, config.depth.source != SENSOR
    )
    return float(np.mean(errors < chi2.ppf(0.95, 6)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("--depth", required=True)
    arguments = parser.parse_args()
    sequence = open_sequence(arguments.sequence, with_depth=arguments.depth == SENSOR)
    if sequence.ground_truth is None:
        raise SystemExit(f"{arguments.sequence} has no ground truth")
    config = override(Config(), {"depth.source": arguments.depth})
    print(f"{share_inside(sequence, sequence.camera, sequence.ground_truth, config):.1%} inside")


if __name__ == "__main__":
    main()
