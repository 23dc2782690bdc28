"""The share of the odometry's twists that fall inside their own 95% region.

python benchmarks/covariance.py SEQUENCE --depth sensor|MODEL.onnx [--imu]
"""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

from simsync_ros.arrays import Array
from simsync_ros.config import SENSOR, STEREO, Config
from simsync_ros.frontend.estimator.motion import Motion
from simsync_ros.io.datasets.sequences import open_sequence
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.parameters import override
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_HALF_SPAN_NS = 20_000_000  # over which the reference is differentiated
_SCALE_WINDOW = 21


def twist_errors(motions: Sequence[Motion], truth: Trajectory) -> tuple[Array, Array]:
    """Errors (n, 6) and their covariances. A unit that is not the metre is fitted around each."""
    first_ns, last_ns = truth.stamps_ns[[0, -1]]
    motions = [
        m for m in motions if first_ns + _HALF_SPAN_NS < m.stamp_ns < last_ns - _HALF_SPAN_NS
    ]
    stamps_ns = np.array([motion.stamp_ns for motion in motions])
    before, now, after = (truth.at(stamps_ns + k * _HALF_SPAN_NS, 2**62) for k in (-1, 0, 1))
    shifts = ((after.positions - before.positions)[:, None] @ now.rotations)[:, 0]
    turns = Rotation.from_matrix(before.rotations.transpose(0, 2, 1) @ after.rotations).as_rotvec()
    true = np.hstack([shifts, turns]) * 1e9 / (2 * _HALF_SPAN_NS)
    ours = np.array([motion.twist for motion in motions])
    if not motions[0].metric:
        speeds = (np.linalg.norm(twists[:, :3], axis=1) for twists in (ours, true))
        made, meant = (np.convolve(each, np.ones(_SCALE_WINDOW), "same") for each in speeds)
        true[:, :3] *= (made / meant)[:, None]
    return ours - true, np.array([motion.twist_covariance for motion in motions])


def shares_inside(frames: Iterable[Frame], rig: Rig, truth: Trajectory, config: Config) -> Array:
    """Of the linear and of the angular velocities (2,)."""
    with SlamCore(config, replace(LOCKSTEP, hurried=True)) as slam:
        motions = [slam.add_frame(frame, rig).tracking.motion for frame in frames]
    errors, covariances = twist_errors([motion for motion in motions if motion], truth)
    shares = []
    for part in (slice(0, 3), slice(3, 6)):
        error = errors[:, part, None]
        squares = (error * np.linalg.solve(covariances[:, part, part], error)).sum(axis=(1, 2))
        shares.append(np.mean(squares < chi2.ppf(0.95, 3)))
    return np.array(shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequence", type=Path)
    parser.add_argument("--depth", required=True)
    parser.add_argument("--imu", action="store_true")
    arguments = parser.parse_args()
    sensors = {"with_depth": arguments.depth == SENSOR, "with_stereo": arguments.depth == STEREO}
    sequence = open_sequence(arguments.sequence, with_imu=arguments.imu, **sensors)
    if sequence.ground_truth is None:
        raise SystemExit(f"{arguments.sequence} has no ground truth")
    config = override(Config(), {"depth.source": arguments.depth})
    linear, angular = shares_inside(sequence, sequence.rig, sequence.ground_truth, config)
    print(f"{linear:.1%} of the linear and {angular:.1%} of the angular velocities are inside")


if __name__ == "__main__":
    main()
