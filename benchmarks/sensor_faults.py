"""The faults of `sensors.py --faults`. Each turns a sound case into one in which a sensor lies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig


@dataclass(frozen=True)
class Case:
    frames: list[Frame]
    rig: Rig
    truth: Trajectory


Fault = Callable[[Case], Case]


def accelerations(change: Callable[[Array, Array], Array]) -> Fault:
    """`change` takes the readings (k, 3) and their numbers (k, 1) in the recording."""

    def fault(case: Case) -> Case:
        frames, count = [], 0
        for frame in case.frames:
            if (samples := frame.imu) is not None:
                numbers = count + np.arange(len(samples.stamps_ns))[:, None]
                samples = replace(samples, accelerations=change(samples.accelerations, numbers))
                count += len(numbers)
            frames.append(replace(frame, imu=samples))
        return replace(case, frames=frames)

    return fault


def slip(first: int, last: int, factor: float) -> Fault:
    """The odometry's steps between two frames are `factor` times as long."""

    def fault(case: Case) -> Case:
        frames = case.frames[:1]
        for k, (before, frame) in enumerate(pairwise(case.frames)):
            step = before.odom_from_base.inverse() @ frame.odom_from_base
            step = replace(
                step, translation=step.translation * (factor if first <= k < last else 1)
            )
            frames.append(replace(frame, odom_from_base=frames[-1].odom_from_base @ step))
        return replace(case, frames=frames)

    return fault


def baseline(factor: float) -> Fault:
    def fault(case: Case) -> Case:
        pose = case.rig.right.left_from_right
        pose = replace(pose, translation=factor * pose.translation)
        right = replace(case.rig.right, left_from_right=pose)
        return replace(case, rig=replace(case.rig, right=right))

    return fault


def late_right(case: Case) -> Case:
    """Each frame but the first has the right image of the one before."""
    later = (replace(frame, right=before.right) for before, frame in pairwise(case.frames))
    return replace(case, frames=[case.frames[0], *later])


# Each with the sound case that it damages
FAULTS: dict[str, tuple[str, Fault]] = {
    "long-slip": ("room-wheels", slip(0, 28, 1.5)),
    "passing-slip": ("room-wheels", slip(10, 26, 2)),
    "odometry-in-inches": ("room-wheels", slip(0, 40, 39.37)),
    "late-right": ("sideways", late_right),
    "baseline-in-inches": ("sideways", baseline(39.37)),
    "long-baseline": ("mh01-stereo-imu", baseline(1.25)),
    "negated": ("sideways", accelerations(lambda forces, _: -forces)),
    "exchanged-axes": ("sideways", accelerations(lambda forces, _: forces[:, [1, 0, 2]])),
    "saturated": ("mh05-imu", accelerations(lambda forces, _: np.clip(forces, -9.81, 9.81))),
    "kerb": ("mh05-imu", accelerations(lambda forces, k: forces + (k == 700) * [150, 0, 0])),
}
