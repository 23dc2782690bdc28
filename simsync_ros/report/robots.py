"""The robots of a saved run, and their error under one alignment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.evaluation import Errors, evaluate
from simsync_ros.io.formats.trajectory import Trajectory, concatenated
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.report.palette import robot_color

GroundTruth = Trajectory | Mapping[str, Trajectory]  # the second by the robots' names

_UNNAMED = "no-name"  # which no namespace can be


@dataclass(frozen=True, eq=False)
class Robot:
    """One of those that made a map, or one input of a merge."""

    name: str
    color: str
    frames: slice  # of the run's trajectory
    keyframes: Array  # rows of its keyframes
    compared: slice  # of its errors

    @property
    def label(self) -> str:
        """What a legend calls it."""
        return robot_label(self.name)


def robot_label(name: str) -> str:
    """The inputs of a merge are named by number."""
    return f"map {name}" if name.isdecimal() else name or _UNNAMED


def trajectory_file(name: str) -> str:
    """The name of a robot's own."""
    return f"trajectory_{name.replace('/', '.') or _UNNAMED}.txt"


def read_robots(entries: Sequence[Mapping[str, Any]]) -> list[Robot]:
    """From `robots` in run.json. Each one's frames follow those of the one before."""
    robots, start = [], 0
    for entry in entries:
        frames = slice(start, start := start + entry["frames"])
        color, keyframes = robot_color(entry["number"]), np.array(entry["keyframes"], int)
        robots.append(Robot(entry["name"], color, frames, keyframes, slice(0)))
    return robots


def joint_errors(
    estimate: Trajectory, robots: Sequence[Robot], truth: GroundTruth, with_scale: bool
) -> tuple[Errors, list[Robot]]:
    """The errors of all robots after one alignment, and the robots with their parts of those."""
    truths = [truth if isinstance(truth, Trajectory) else truth.get(r.name) for r in robots]
    pairs = {
        place: (estimate.take(robot.frames), own)
        for place, (robot, own) in enumerate(zip(robots, truths, strict=True))
        if own is not None
    }
    if not pairs:
        raise InputError("no robot in the map has ground truth")
    # Robots drive at the same time, so each is moved to a period of its own for the pairing.
    stamps = np.concatenate([part.stamps_ns for pair in pairs.values() for part in pair])
    first, period = int(stamps.min()), int(np.ptp(stamps)) + NANOSECONDS

    def in_turn(side: int) -> Trajectory:
        parts = ((place, pair[side]) for place, pair in pairs.items())
        return concatenated([replace(p, stamps_ns=p.stamps_ns + k * period) for k, p in parts])

    joint = evaluate(in_turn(0), in_turn(1), with_scale)
    places, since = np.divmod(joint.stamps_ns - first, period)
    bounds = np.searchsorted(places, np.arange(len(robots) + 1)).tolist()
    # A step from one robot's last frame to another's first is no motion.
    counts = np.diff(bounds)
    own = {k: evaluate(*pair, with_scale) for k, pair in pairs.items() if counts[k] > 2}
    if own:
        squares = [(e.rpe_translation**2, e.rpe_rotation_deg**2) for e in own.values()]
        shift, turn = np.sqrt(np.average(squares, axis=0, weights=counts[list(own)] - 1)).tolist()
        joint = replace(joint, rpe_translation=shift, rpe_rotation_deg=turn)
    compared = [replace(r, compared=slice(*bounds[k : k + 2])) for k, r in enumerate(robots)]
    return replace(joint, stamps_ns=first + since, poses=len(estimate), drift=None), compared
