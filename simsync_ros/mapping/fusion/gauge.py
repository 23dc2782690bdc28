"""From what each sensor says of a segment to one verdict on its unit of length and on up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.fusion.alignment import Alignment
from simsync_ros.mapping.fusion.wheels import OdometryFit
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import WIDEST_ROW_ERROR_PX

OBSERVABLE = 0.04  # deviation of the scale below which a map is called metric
_TELLING = 3 * OBSERVABLE
_UNCALIBRATED = 0.01  # what no averaging removes: a wheel's radius, a baseline, a sensor's gain
_DISPARITY_BIAS = 0.25  # error that all disparities share, over the deviation of one
_CONTRADICTION = 4.0, 0.08  # in standard deviations and as a share: both must be passed
_MOST_SLIP, _FEWEST_SLIPS = 0.3, 4  # share and count of the steps
_WRONG_STEP = 0.01  # median depths
_MOST_BAD_ROWS = 0.25  # share of the keyframes

_CHECK_IMU = "check its mount, its units and input.imu_offset, or run without it"
_CHECK_ODOMETRY = "check the mount, the wheels' size and input.odometry_offset, or run without it"


@dataclass(frozen=True, eq=False)
class Gauge:
    """What the sensors make of a segment as it stands."""

    scale: float = 1.0  # metres in its unit
    deviation: float = np.inf  # as a share of that
    why_not_metric: str = ""
    up: Array | None = None  # (3,) in the camera of its first keyframe
    doubts: tuple[Doubt, ...] = ()
    scale_from: tuple[str, ...] = ()
    alignments: tuple[Alignment, ...] = ()  # those without a fault

    @property
    def observable(self) -> bool:
        """Whether the scale is known well enough to go by."""
        return bool(np.isfinite(self.deviation)) and not self.why_not_metric


class _Vote(NamedTuple):
    sensor: str
    log_scale: float
    deviation: float
    span: tuple[int, int]
    cure: str


def gauge_of(
    vertices: Sequence[Vertex], alignments: Sequence[Alignment] | None, odometry: OdometryFit | None
) -> Gauge:
    """Weigh the sensors against each other. None stands for one that is not in use."""
    stamps = [vertex.keyframe.stamp_ns for vertex in vertices]
    span, votes, why = (min(stamps), max(stamps)), [], []
    doubts = _row_doubts(vertices)
    sound = [found for found in alignments or () if not found.fault]
    for found in alignments or ():
        when = found.span
        if found.fault:
            doubts.append(Doubt(*when, found.fault, _CHECK_IMU))
        else:
            votes.append(_Vote("the IMU", np.log(found.scale), found.deviation, when, _CHECK_IMU))
            doubts += _step_doubts(found)
    if alignments is not None:
        why.append(_why_not_by_imu(alignments))
    if odometry is not None:
        doubts += (slips := _slip_doubts(odometry))
        why.append(slips[0].cause if slips else "the odometry has not covered enough distance yet")
        if not slips and np.isfinite(odometry.deviation):
            scale, deviation = np.log(odometry.scale), np.hypot(odometry.deviation, _UNCALIBRATED)
            votes.append(_Vote("the odometry", scale, deviation, span, _CHECK_ODOMETRY))

    if vertices[0].noise.fixed_scale:
        log_scale, deviation = 0.0, _depth_deviation(vertices)
        sources = ["stereo"] if vertices[0].keyframe.disparities else []
    else:
        log_scale, deviation = _mean(votes)
        sources = sorted({vote.sensor for vote in votes if vote.deviation < _TELLING})
    known = vertices[0].noise.fixed_scale or deviation < OBSERVABLE
    for vote in votes if known else ():
        gap = vote.log_scale - log_scale
        if abs(gap) > max(_CONTRADICTION[0] * vote.deviation, _CONTRADICTION[1]):
            cause = f"{vote.sensor} makes distances {np.exp(gap):.2f} times as long as the map does"
            doubts.append(Doubt(*vote.span, cause, vote.cure))
    up = None
    if sound:
        total = sum(found.up * len(found.step_errors) for found in sound)
        up = total @ vertices[0].map_from_camera.rotation / np.linalg.norm(total)
    reason = "" if known else "; ".join(why)
    return Gauge(
        float(np.exp(log_scale)),
        float(deviation),
        reason,
        up,
        tuple(doubts),
        tuple(sources),
        tuple(sound),
    )


def _mean(votes: Sequence[_Vote]) -> tuple[float, float]:
    """Votes that say next to nothing are left out, since many of them would look like one."""
    telling = [vote for vote in votes if vote.deviation < _TELLING]
    if not telling:
        return 0.0, np.inf
    weights = np.array([vote.deviation for vote in telling]) ** -2
    mean = np.average([vote.log_scale for vote in telling], weights=weights)
    return float(mean), max(float(weights.sum() ** -0.5), _UNCALIBRATED)


def _depth_deviation(vertices: Sequence[Vertex]) -> float:
    shares = [
        _DISPARITY_BIAS * np.nanmedian(seen.deviations) * vertex.median_depth
        for vertex in vertices
        if (seen := vertex.keyframe.disparities) is not None
    ]
    return float(np.hypot(_UNCALIBRATED, np.median(shares) if shares else 0))


def _why_not_by_imu(alignments: Sequence[Alignment]) -> str:
    if not alignments:
        return "the IMU's readings do not cover enough of the tracked frames yet"
    if all(found.fault for found in alignments):
        return alignments[0].fault
    return (
        "the IMU has felt too little acceleration to show the scale, as at constant velocity or "
        "when the camera only turns"
    )


def _step_doubts(found: Alignment) -> list[Doubt]:
    errors = np.linalg.norm(found.step_errors, axis=1)
    wrong, stamps = (
        np.flatnonzero(errors > _WRONG_STEP * found.stretch.depth),
        found.stretch.stamps_ns,
    )
    if not len(wrong):
        return []
    cause = "the IMU felt another motion than the images show"
    cure = "mask what moves, or check that the IMU is neither loose nor saturated"
    return [Doubt(int(stamps[wrong[0]]), int(stamps[wrong[-1] + 1]), cause, cure)]


def _slip_doubts(fit: OdometryFit) -> list[Doubt]:
    """Wheels slip now and then. If they are often at odds with the images, one of them is wrong."""
    odd = [step for step, agrees in zip(fit.steps, fit.agreeing, strict=True) if not agrees]
    if len(odd) < max(_FEWEST_SLIPS, _MOST_SLIP * len(fit.steps)):
        return []
    cause = f"the odometry disagrees with the images in {len(odd)} of {len(fit.steps)} steps"
    return [
        Doubt(odd[0].old.keyframe.stamp_ns, odd[-1].new.keyframe.stamp_ns, cause, _CHECK_ODOMETRY)
    ]


def _row_doubts(vertices: Sequence[Vertex]) -> list[Doubt]:
    bad = {
        vertex.keyframe.stamp_ns: seen.row_error_px
        for vertex in vertices
        if (seen := vertex.keyframe.disparities) and seen.row_error_px > WIDEST_ROW_ERROR_PX
    }
    if len(bad) <= _MOST_BAD_ROWS * len(vertices):
        return []
    cause = f"the rows of the stereo images miss each other by {np.median([*bad.values()]):.1f} px"
    cure = "calibrate the pair again, and check input.rectified and the cameras' trigger"
    return [Doubt(min(bad), max(bad), cause, cure)]
