"""From what each sensor says of a segment to one verdict on its unit of length and on up."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.fusion.alignment import WRONG_SIGN, Alignment
from simsync_ros.mapping.fusion.plausibility import odd_motion, odd_scene
from simsync_ros.mapping.fusion.slip import OdometryFit, fit_odometry
from simsync_ros.mapping.fusion.votes import (
    CURES,
    DEPTH,
    IMU,
    OBSERVABLE,
    ODOMETRY,
    STEREO,
    TELLING,
    UNCALIBRATED,
    Vote,
    blame,
    mean,
)
from simsync_ros.mapping.fusion.wheels import Step
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.noise import WIDEST_ROW_ERROR_PX

_DISPARITY_BIAS = 0.25  # error that all disparities share, over the deviation of one
_DRIFT = 4.0, 0.08  # of one stretch's scale, in standard deviations and as a share
_MOST_ASTRAY, _MOST_SLIP, _FEWEST_WRONG = 0.3, 0.5, 4  # shares and count of the odometry's steps
_WRONG_STEP = 0.01  # median depths
_MOST_BAD_ROWS = 0.25  # share of the keyframes

_TOO_SHORT = "the odometry has not covered enough distance yet"
_WIDEN_RANGE = "raise the IMU's range, damp its mount, and check its driver"
_CHECK_WHEELS = "check the camera's mount, the odometry's axes and input.odometry_offset"
_DRIVE_ON = "drive on where the wheels grip, or add an IMU or measured depth"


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
    slips: frozenset[int] = (
        frozenset()
    )  # the keyframes at the ends of steps in which wheels slipped

    @property
    def observable(self) -> bool:
        """Whether the scale is known well enough to go by."""
        return bool(np.isfinite(self.deviation)) and not self.why_not_metric


def gauge_of(
    vertices: Sequence[Vertex],
    frames: FrameLog,
    alignments: Sequence[Alignment] | None,
    steps: Sequence[Step] | None,
    stereo_doubts: Sequence[Doubt] = (),
) -> Gauge:
    """Weigh the sensors against each other. None stands for one that is not in use."""
    stamps = [vertex.keyframe.stamp_ns for vertex in vertices]
    span, sound = (min(stamps), max(stamps)), [a for a in alignments or () if not a.fault]
    depth, imu, wheels = _depth_vote(vertices), _imu_vote(sound), None
    doubts, why, slips = _imu_doubts(alignments or (), imu), [], frozenset[int]()
    if alignments is not None:
        why.append(_why_not_by_imu(alignments))
    if steps is not None:
        wheels, against, slips = _odometry_vote(steps, [vote for vote in (depth, imu) if vote])
        why.append(against[0].cause if against else _TOO_SHORT)
        doubts += against

    votes = [vote for vote in (depth, imu, wheels) if vote]
    faults = list(blame(votes))
    if not faults and (lone := depth or wheels) and (odd := _odd(vertices, frames, lone, votes)):
        faults.append((lone.sensor, f"by {lone.sensor}, {odd}", CURES[lone.sensor]))
    doubts += [Doubt(*span, cause, cure) for _, cause, cure in faults]
    blamed = {sensor: cause for sensor, cause, _ in faults}
    if ODOMETRY in blamed:
        why[-1] = blamed[ODOMETRY]
    if unsound := _row_doubts(vertices) or list(stereo_doubts):
        doubts = unsound  # the others disagree with a map that the pair has bent

    if depth is None:
        votes = [vote for vote in votes if vote.sensor not in blamed and vote.deviation < TELLING]
        _, log_scale, deviation = mean(votes) or Vote("", 0.0, np.inf)
        sources = [vote.sensor for vote in votes]
    else:
        gaps = [abs(vote.log_scale) for vote in votes if vote.contradicts(depth)]
        log_scale, deviation = (
            0.0,
            max(gaps) if gaps and depth.sensor in blamed else depth.deviation,
        )
        sources = [STEREO] if depth.sensor == STEREO else []
    up = None
    if sound:
        total = sum(found.up * len(found.step_errors) for found in sound)
        up = total @ vertices[0].map_from_camera.rotation / np.linalg.norm(total)
    reason = "" if depth or deviation < OBSERVABLE else "; ".join(why)
    return Gauge(
        *(float(np.exp(log_scale)), deviation, reason, up),
        *(tuple(doubts), tuple(sources), tuple(sound), slips),
    )


def _odd(vertices: Sequence[Vertex], frames: FrameLog, vote: Vote, votes: Sequence[Vote]) -> str:
    """What is absurd about a scale that no other sensor confirms."""
    if any(other.confirms(vote) for other in votes if other is not vote):
        return ""
    if any(seen.guessed_unit for v in vertices if (seen := v.keyframe.disparities)):
        return "the scale rests on a guess at the baseline's unit"
    scale = float(np.exp(vote.log_scale))
    scene = odd_scene(vertices, scale, driven=vote.sensor == ODOMETRY)
    # A folder of depth images may have made-up stamps.
    return scene or ("" if vote.sensor == DEPTH else odd_motion(vertices, frames, scale))


def _depth_vote(vertices: Sequence[Vertex]) -> Vote | None:
    if not vertices[0].noise.fixed_scale:
        return None
    shares = [
        _DISPARITY_BIAS * np.nanmedian(seen.deviations) * vertex.median_depth
        for vertex in vertices
        if (seen := vertex.keyframe.disparities) is not None
    ]
    deviation = float(np.hypot(UNCALIBRATED, np.median(shares) if shares else 0))
    return Vote(STEREO if vertices[0].keyframe.disparities else DEPTH, 0.0, deviation)


def _imu_vote(sound: Sequence[Alignment]) -> Vote | None:
    """Gravity that reads too large may be a bias, but if it is the gain, the scale shares it."""
    vote = mean([Vote(IMU, float(np.log(found.scale)), found.deviation) for found in sound])
    return vote and vote._replace(deviation=max(vote.deviation, abs(_excess_gravity(sound))))


def _excess_gravity(sound: Sequence[Alignment]) -> float:
    return float(np.median([found.excess_gravity for found in sound]))


def _imu_doubts(alignments: Sequence[Alignment], overall: Vote | None) -> list[Doubt]:
    doubts = []
    for found in alignments:
        if found.fault:
            cause, cure = (found.damage, _WIDEN_RANGE) if found.damage else ("", CURES[IMU])
            cure = "set input.imu_negated" if found.fault == WRONG_SIGN and not cause else cure
            doubts.append(
                Doubt(*found.span, " and ".join(filter(None, (cause, found.fault))), cure)
            )
            continue
        doubts += _step_doubts(found)
        gap = np.log(found.scale) - overall.log_scale if overall else 0.0
        known = overall is not None and overall.deviation < OBSERVABLE
        if known and abs(gap) > max(_DRIFT[0] * found.deviation, _DRIFT[1]):
            cause = f"the IMU makes distances {np.exp(gap):.2f} times as long here as elsewhere"
            cure = "go there again with still and textured things in view, or close a loop round it"
            doubts.append(Doubt(*found.span, cause, cure))
    return doubts


def _why_not_by_imu(alignments: Sequence[Alignment]) -> str:
    if not alignments:
        return "the IMU's readings do not cover enough of the tracked frames yet"
    if damage := next((found.damage for found in alignments if found.damage), ""):
        return f"{damage}, and the rest do not show the scale"
    if not (sound := [found for found in alignments if not found.fault]):
        return alignments[0].fault
    if abs(excess := _excess_gravity(sound)) >= OBSERVABLE:
        return (
            f"the IMU's accelerometer reads gravity as {1 + excess:.2f} g, and may be as wrong "
            "about the scale until it is calibrated"
        )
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
    cure = "mask what moves, or check that the IMU is not loose"
    return [Doubt(int(stamps[wrong[0]]), int(stamps[wrong[-1] + 1]), cause, cure)]


def _odometry_vote(
    steps: Sequence[Step], others: Sequence[Vote]
) -> tuple[Vote | None, list[Doubt], frozenset[int]]:
    vote = Vote(ODOMETRY, 0.0, UNCALIBRATED)
    fit = fit_odometry(
        steps, lambda level: any(v.confirms(vote._replace(log_scale=level)) for v in others)
    )
    if (doubts := _slip_doubts(fit)) or not np.isfinite(fit.deviation):
        return None, doubts, frozenset()
    deviation = float(np.hypot(fit.deviation, UNCALIBRATED))
    slips = frozenset(step.new.id for step in compress(fit.steps, fit.slipping))
    return Vote(ODOMETRY, float(np.log(fit.scale)), deviation), [], slips


def _slip_doubts(fit: OdometryFit) -> list[Doubt]:
    """Wheels slip now and then. That does no harm while it is clear where they grip."""
    wrong, count = ~fit.agreeing, len(fit.steps)
    cause = f"the odometry disagrees with the images in {wrong.sum()} of {count} steps"
    if (wrong & ~fit.slipping).sum() >= max(_FEWEST_WRONG, _MOST_ASTRAY * count):
        cure = _CHECK_WHEELS
    elif fit.rival is not None:
        ratio = max(fit.rival / fit.scale, fit.scale / fit.rival)
        cause = (
            f"the odometry makes distances {ratio:.2f} times as long in one part as in another, "
            "and nothing shows in which its wheels slipped"
        )
        wrong, cure = np.ones(count, bool), _DRIVE_ON
    elif not fit.confirmed and wrong.sum() >= max(_FEWEST_WRONG, _MOST_SLIP * count):
        cure = _DRIVE_ON
    else:
        return []
    first, last = (fit.steps[row] for row in np.flatnonzero(wrong)[[0, -1]].tolist())
    stamps = first.old.keyframe.stamp_ns, last.new.keyframe.stamp_ns
    return [Doubt(min(stamps), max(stamps), cause, cure)]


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
