"""The scale that the odometry gives, and the stretches in which its wheels slip.

The ratio of driven to seen length is constant while the wheels grip. A long slip makes a second
such level, and then something other than the majority has to say which of them is the metre.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.fusion.wheels import Step
from simsync_ros.mapping.state.vertex import relative_pose

_SEEN_LENGTH = 0.002  # deviation of the images' own step, in median depths
_AGREEING = 4.0  # standard deviations
_MOVING = 5.0  # standard deviations that a step must be long to have a say in the scale
_FEWEST_STEPS = 3
_OTHER_LEVEL = 0.07  # logarithm of the ratio
# Shares of the way. Wheels spin far more often than they skid, so a shorter level counts sooner.
_CONFIRMED, _RIVAL, _SHORTER_RIVAL, _INNER_RIVAL = 0.15, 0.25, 0.08, 0.33


@dataclass(frozen=True, eq=False)
class OdometryFit:
    """How the steps in which something moved compare with the map."""

    steps: list[Step]
    agreeing: Array  # (n,) bool
    slipping: Array  # (n,) bool; wrong in nothing but their length
    scale: float  # metres in the map's unit
    deviation: float  # as a share of that; infinite after too few steps
    confirmed: bool = False  # whether more than a majority speaks for that scale
    rival: float | None = None  # another scale that may as well be the true one


def fit_odometry(
    steps: Sequence[Step], confirms: Callable[[float], bool] = lambda _: False
) -> OdometryFit:
    """The scale at which the wheels grip. `confirms` asks another sensor about its logarithm."""
    poses = [relative_pose(step.old, step.new) for step in steps]
    seen = np.reshape([pose.translation for pose in poses], (-1, 3))
    driven = np.reshape([step.old_from_new.translation for step in steps], (-1, 3))
    seen_noise = _SEEN_LENGTH * np.array([step.old.median_depth for step in steps])
    driven_noise = np.array([step.length_deviation for step in steps])
    seen_lengths, lengths = (np.linalg.norm(part, axis=1) + 1e-12 for part in (seen, driven))
    seen_moving, moving = seen_lengths > _MOVING * seen_noise, lengths > _MOVING * driven_noise
    ratios = np.log(lengths / seen_lengths)
    spreads = np.hypot(driven_noise / lengths, seen_noise / seen_lengths)
    turns = np.array(
        [
            rotation_angle(pose.rotation.T @ step.old_from_new.rotation) / step.turn_deviation
            for pose, step in zip(poses, steps, strict=True)
        ]
    )
    swerves = np.linalg.norm(seen / seen_lengths[:, None] - driven / lengths[:, None], axis=1)
    on_course = moving & (turns < _AGREEING) & (swerves < _AGREEING * spreads)
    telling = on_course & seen_moving
    agreeing, scale, deviation = (turns < _AGREEING) & ~moving, 1.0, np.inf
    confirmed, rival = False, None
    if telling.any():
        levels = _levels(ratios[telling], spreads[telling])
        shares = seen_lengths[telling] / seen_lengths[telling].sum()
        level, confirmed, rival = _choose(levels, shares, confirms)
        scale = float(np.exp(level))
        gaps = np.linalg.norm(scale * seen - driven, axis=1)
        agreeing = np.maximum(turns, gaps / np.hypot(driven_noise, scale * seen_noise)) < _AGREEING
        agreeing[telling] &= levels == level
    if (used := telling & agreeing).sum() >= _FEWEST_STEPS:
        weights = spreads[used] ** -2
        scale = float(np.exp(np.average(ratios[used], weights=weights)))
        deviation = float(weights.sum() ** -0.5)
    rows = np.flatnonzero(seen_moving | moving | ~agreeing)
    return OdometryFit(
        [steps[row] for row in rows.tolist()],
        *(agreeing[rows], (on_course & ~agreeing)[rows], scale, deviation, confirmed, rival),
    )


def _levels(ratios: Array, spreads: Array) -> Array:
    """For each ratio (n,) the value that it keeps for a while. Near values become one."""
    steady = median_filter(ratios, 3, mode="nearest")
    pending, means = [(0, len(ratios))], np.zeros(len(ratios))
    while pending:
        first, last = pending.pop()
        if cut := _change_point(steady[first:last], spreads[first:last] ** -2):
            pending += [(first, first + cut), (first + cut, last)]
        else:
            means[first:last] = np.median(ratios[first:last])
    left = np.ones(len(ratios), bool)
    while left.any():
        near = (left & (np.abs(means - mean) < _OTHER_LEVEL) for mean in np.unique(means[left]))
        members = max(near, key=np.count_nonzero)
        means[members], left = np.median(ratios[members]), left & ~members
    return means


def _change_point(values: Array, weights: Array) -> int:
    """The row before which the mean most clearly changes, or 0 if it does not."""
    if len(values) < 2:
        return 0
    before, sums = weights.cumsum()[:-1], (weights * values).cumsum()[:-1]
    after = weights.sum() - before
    changes = np.abs((weights @ values - sums) / after - sums / before)
    clarity = changes / np.sqrt(1 / before + 1 / after)
    return int(clarity.argmax()) + 1 if clarity.max() > _AGREEING else 0


def _choose(
    levels: Array, shares: Array, confirms: Callable[[float], bool]
) -> tuple[float, bool, float | None]:
    """The level at which the wheels grip, whether it is confirmed, and a rival's scale."""
    ways = {level: shares[levels == level].sum() for level in np.unique(levels).tolist()}
    main = max(ways, key=ways.__getitem__)
    lasting = [level for level, way in ways.items() if way >= _CONFIRMED]
    if len(vouched := list(filter(confirms, lasting))) == 1:
        return vouched[0], True, None
    # Wheels come back to their true scale, but hardly slip twice by the same factor.
    for level in lasting:
        if (np.abs(levels[[0, -1]] - level) < min(2 * _OTHER_LEVEL, (main - level) / 2)).all():
            return level, True, None
    first, last = np.flatnonzero(levels == main)[[0, -1]]
    shorter, outer = levels < main, np.ones(len(levels), bool)
    outer[first : last + 1] = False
    for rivals, least in (
        (shorter & outer, _SHORTER_RIVAL),
        (shorter, _INNER_RIVAL),
        (~shorter & outer, _RIVAL),
    ):
        if shares[rivals].sum() >= least:
            return main, False, float(np.exp(max(levels[rivals].tolist(), key=ways.__getitem__)))
    return main, False, None
