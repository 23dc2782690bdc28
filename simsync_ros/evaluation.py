"""Absolute and relative pose errors (Sturm et al., IROS 2012), and the error of a depth map."""

from dataclasses import dataclass

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import DegenerateError, Sim3, align
from simsync_ros.geometry.rotations import nearest_rotation, rotation_angle
from simsync_ros.io.formats.trajectory import Trajectory, concatenated, nearest
from simsync_ros.io.text.tables import stamp_text

MAX_STAMP_GAP_NS = 10_000_000  # within this a pose stands for its neighbour; evo's default
# Poses are interpolated across one missing sample, with room for jitter. Whatever the rate, they
# are across the shorter time, and never across the longer: there, 1 m/s^2 bends a path by 8 mm.
_GAP_PERIODS, _GAP_LIMITS_NS = 2.5, (50_000_000, 250_000_000)
_MIN_PAIRS = 3
_TIE_BREAK = 1e-9
_SEGMENT_LENGTHS = range(100, 900, 100)  # metres, as in KITTI's development kit
_SEGMENT_STEP = 10  # poses between the starts of segments, likewise


@dataclass(frozen=True)
class Drift:
    """KITTI's relative error: the mean over all segments of 100 to 800 m (Geiger et al., 2012)."""

    translation_percent: float
    rotation_deg_per_m: float


@dataclass(frozen=True, eq=False)
class Errors:
    """Root mean square errors in the truth's unit. Relative ones are between successive poses."""

    ate: float
    rpe_translation: float
    rpe_rotation_deg: float
    truth_from_estimate: Sim3
    stamps_ns: Array  # (n,) of the estimated poses that have a true one
    distances: Array  # (n,) from the true positions, after alignment
    truth_positions: Array  # (n, 3)
    poses: int  # of the estimate, with or without a true one
    drift: Drift | None = None  # None if the true path is shorter than the shortest segment

    @property
    def scored(self) -> int:
        """How many poses the errors are of."""
        return len(self.distances)


def evaluate(estimate: Trajectory, truth: Trajectory, with_scale: bool) -> Errors:
    """The errors after the best alignment of the positions: Sim(3) `with_scale`, else rigid."""
    poses = len(estimate)
    estimate, truth = _paired(estimate, truth)
    try:
        alignment = align(estimate.positions, truth.positions, fixed_scale=not with_scale)
    except DegenerateError:
        alignment = _align_along_line(estimate, truth, with_scale)
    return _errors(estimate, truth, alignment, poses)


def evaluate_median_scale(
    estimate: Trajectory, truth: Trajectory, with_scale: bool = True
) -> Errors:
    """The errors in the SIM-Sync paper's protocol, which fits neither rotation nor translation.

    The first poses are made to coincide. The scale is the truth's median distance from its first
    position over the estimate's.
    """
    poses = len(estimate)
    estimate, truth = _paired(estimate, truth)
    scale = 1.0
    if with_scale:
        estimated_reach, true_reach = (
            np.median(np.linalg.norm(path.positions - path.positions[0], axis=1))
            for path in (estimate, truth)
        )
        scale = _scale(true_reach, estimated_reach)
    truth_from_first = Sim3(scale, truth.rotations[0], truth.positions[0])
    estimate_from_first = Sim3(1.0, estimate.rotations[0], estimate.positions[0])
    return _errors(estimate, truth, truth_from_first @ estimate_from_first.inverse(), poses)


def _paired(estimate: Trajectory, truth: Trajectory) -> tuple[Trajectory, Trajectory]:
    """The estimated poses whose true ones are known, and those.

    Ground truth that is too sparse to interpolate keeps its stamps, and a denser estimate is
    interpolated at those.
    """
    if not len(estimate) or not len(truth):
        raise InputError("a trajectory to compare is empty")
    estimate, truth = _in_order(estimate), _in_order(truth)
    if _period_ns(truth) > max(_period_ns(estimate), _GAP_LIMITS_NS[1] / 2):
        true, estimated = _with_partners(truth, estimate)
    else:
        estimated, true = _with_partners(estimate, truth)
    if len(true) < _MIN_PAIRS:
        raise InputError(
            f"only {len(true)} poses have ground truth at their time: "
            f"the estimate spans {_span(estimate)}, the ground truth {_span(truth)}"
        )
    return estimated, true


def _with_partners(poses: Trajectory, other: Trajectory) -> tuple[Trajectory, Trajectory]:
    """Those of the poses that lie in no hole of the other trajectory, and its poses then."""
    longest_gap_ns = int(np.clip(_GAP_PERIODS * _period_ns(other), *_GAP_LIMITS_NS))
    known = _in_order(concatenated([other, other.at(poses.stamps_ns, longest_gap_ns)]))
    partners, gaps = nearest(poses.stamps_ns, known.stamps_ns)
    close = gaps <= MAX_STAMP_GAP_NS
    return poses.take(close), known.take(partners[close])


def _period_ns(trajectory: Trajectory) -> float:
    steps = np.diff(np.unique(trajectory.stamps_ns))
    return float(np.median(steps)) if len(steps) else 0.0


def _in_order(trajectory: Trajectory) -> Trajectory:
    return trajectory.take(np.argsort(trajectory.stamps_ns, kind="stable"))


def _span(trajectory: Trajectory) -> str:
    first, last = (stamp_text(int(stamp)) for stamp in trajectory.stamps_ns[[0, -1]])
    return f"{first} to {last} s"


def _align_along_line(estimate: Trajectory, truth: Trajectory, with_scale: bool) -> Sim3:
    """Positions on a line or at a point leave the rotation open, so the orientations settle it."""
    source_mean, target_mean = estimate.positions.mean(axis=0), truth.positions.mean(axis=0)
    source, target = estimate.positions - source_mean, truth.positions - target_mean
    moves = np.ptp(estimate.positions, axis=0).any() and np.ptp(truth.positions, axis=0).any()
    covariance = target.T @ source * moves
    orientations = np.mean(truth.rotations @ estimate.rotations.transpose(0, 2, 1), axis=0)
    weight = _TIE_BREAK * np.linalg.norm(covariance) or 1.0
    rotation = nearest_rotation(covariance + weight * orientations)
    scale = _scale(np.sum(rotation * covariance), np.sum(source**2)) if with_scale else 1.0
    return Sim3(scale, rotation, target_mean - scale * rotation @ source_mean)


def _scale(numerator: float, denominator: float) -> float:
    if numerator <= 0 or denominator <= 0:
        raise InputError("the camera does not move, so no scale aligns it with the ground truth")
    return float(numerator / denominator)


def _errors(
    estimate: Trajectory, truth: Trajectory, truth_from_estimate: Sim3, poses: int
) -> Errors:
    positions = truth_from_estimate.apply(estimate.positions)
    distances = np.linalg.norm(positions - truth.positions, axis=1)
    starts = np.arange(len(truth) - 1)
    turns, steps = _motions(estimate, starts, starts + 1)
    true_turns, true_steps = _motions(truth, starts, starts + 1)
    step_errors = np.linalg.norm(truth_from_estimate.scale * steps - true_steps, axis=1)
    turn_errors = rotation_angle(true_turns.transpose(0, 2, 1) @ turns)
    return Errors(
        ate=_rms(distances),
        rpe_translation=_rms(step_errors),
        rpe_rotation_deg=_rms(np.degrees(turn_errors)),
        truth_from_estimate=truth_from_estimate,
        stamps_ns=estimate.stamps_ns,
        distances=distances,
        truth_positions=truth.positions,
        poses=poses,
        drift=_drift(estimate, truth, truth_from_estimate.scale),
    )


def _drift(estimate: Trajectory, truth: Trajectory, scale: float) -> Drift | None:
    steps = np.linalg.norm(np.diff(truth.positions, axis=0), axis=1)
    travelled = np.concatenate([[0.0], np.cumsum(steps)])
    starts, lengths = np.meshgrid(np.arange(0, len(truth), _SEGMENT_STEP), _SEGMENT_LENGTHS)
    ends = np.searchsorted(travelled, travelled[starts] + lengths, side="right")
    fits = ends < len(truth)
    if not fits.any():
        return None
    turns, moves = _motions(estimate, starts[fits], ends[fits])
    true_turns, true_moves = _motions(truth, starts[fits], ends[fits])
    distances = np.linalg.norm(scale * moves - true_moves, axis=1)
    angles = np.degrees(rotation_angle(true_turns.transpose(0, 2, 1) @ turns))
    return Drift(
        100 * float(np.mean(distances / lengths[fits])), float(np.mean(angles / lengths[fits]))
    )


def _motions(trajectory: Trajectory, starts: Array, ends: Array) -> tuple[Array, Array]:
    """The rotation and translation of the poses at `ends` in the frames of those at `starts`."""
    back = trajectory.rotations[starts].transpose(0, 2, 1)
    moves = np.einsum("nij,nj->ni", back, trajectory.positions[ends] - trajectory.positions[starts])
    return back @ trajectory.rotations[ends], moves


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def depth_error(inverse_depths: Array, depths: Array) -> float:
    """AbsRel of a relative prediction (h, w), after its best scale and shift, against depths.

    Those may have another resolution. NaN or zero is unknown, and with nothing known it is 1.
    """
    predicted = cv2.resize(inverse_depths.astype(np.float32), depths.shape[::-1])
    known = np.isfinite(predicted) & np.isfinite(depths) & (depths > 0)
    if not known.any():
        return 1.0
    truth = depths[known].astype(float)
    ratios = np.polyval(_scale_and_shift(predicted[known], truth), predicted[known]) * truth
    # No prediction counts as farther than twice the farthest true depth.
    return float(np.mean(np.abs(1 / np.maximum(ratios, truth / truth.max() / 2) - 1)))


def _scale_and_shift(inverse_depths: Array, depths: Array) -> Array:
    """Those that bring values (n,) to the depths' inverses, with the least relative error."""
    rows, weights = np.c_[inverse_depths * depths, depths].astype(float), np.ones(len(depths))
    for _ in range(6):  # least absolute deviations, by reweighting
        fit = np.linalg.lstsq(rows * weights[:, None], weights, rcond=None)[0]
        weights = np.maximum(np.abs(rows @ fit - 1), 0.01) ** -0.5
    return fit
