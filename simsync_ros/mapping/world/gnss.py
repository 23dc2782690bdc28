"""The similarity that takes the map closest to the satellite fixes."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.alignment import DegenerateError, align
from simsync_ros.geometry.axes import levelling
from simsync_ros.geometry.earth import ecef_from_enu, to_ecef
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.trajectory import Trajectory, concatenated
from simsync_ros.mapping.result import Track
from simsync_ros.vision.sensors import Fix

FEWEST_FIXES = 5
_LONGEST_GAP_NS, _MARGIN_NS = 10**9, 5 * 10**7  # between frames, and beyond the ends
_MOST_FITTED, _SAMPLES, _ITERATIONS = 400, 60, 15
_INDEPENDENT = 30  # fixes; a receiver's error lasts for minutes, so more do not average it out
_OUTLIER = 3.5  # deviations
_Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class EarthFit:
    """With standard deviations."""

    enu_from_solver: Sim3
    scale_deviation: float  # as a share
    turn_deviation: float  # of the heading, in radians


def track_of(fixes: Sequence[Fix], trajectories: Iterable[Trajectory]) -> Track | None:
    """The fixes, in the order of time, that were taken while the camera had a pose."""
    stamps_ns = np.array([fix.stamp_ns for fix in fixes], np.int64)
    if not (parts := [one.at(stamps_ns, _LONGEST_GAP_NS, _MARGIN_NS) for one in trajectories]):
        return None
    poses = concatenated(parts)
    rows = np.unique(poses.stamps_ns, return_index=True)[1]  # the first session that has each
    if len(poses := poses.take(rows)) < FEWEST_FIXES:
        return None
    used = [fixes[row] for row in np.searchsorted(stamps_ns, poses.stamps_ns)]
    datum, places = np.array(fixes[0].place), np.array([fix.place for fix in used])
    return Track(
        *(datum, poses),
        np.einsum("kij,kj->ki", poses.rotations, [fix.antenna for fix in used]),
        ecef_from_enu(datum).inverse().apply(to_ecef(places)),
        np.array([(fix.horizontal, fix.horizontal, fix.vertical) for fix in used]),
    )


def fit_earth(
    track: Track, up: Array, up_deviation: float, unit: float = np.inf
) -> EarthFit | None:
    """None if the camera has not moved. `unit` is the deviation of the map's metre, if it has one.

    A straight road says nothing of the roll about it, so `up` (3,) has a say unless the fixes
    clearly contradict it.
    """
    rows = slice(None, None, 1 + len(track.poses) // _MOST_FITTED)
    positions, levers = track.poses.positions[rows], track.levers[rows]
    targets, stated = track.targets[rows], track.deviations[rows]
    if (guess := _first_guess(positions, targets, stated, up)) is None:
        return None
    centre = positions.mean(axis=0)
    scale, rotation, shift = guess.scale, guess.rotation, guess.apply(centre)
    scale = 1.0 if np.isfinite(unit) else scale
    for _ in range(_ITERATIONS):
        arms = scale * (positions - centre) @ rotation.T
        residuals = targets - (reaches := arms + levers @ rotation.T) - shift
        deviations = stated * noise_factors(residuals / stated)
        roots = np.sqrt(weights := inlier_weights(residuals / deviations))[:, None] / deviations
        columns = -skew(reaches), arms[..., None], np.tile(np.eye(3), (len(arms), 1, 1))
        jacobian = (roots[..., None] * np.concatenate(columns, axis=2)).reshape(-1, 7)
        information, gradient = jacobian.T @ jacobian, jacobian.T @ (roots * residuals).ravel()
        tilt = np.cross(rotation @ up, _Z)[:2]
        pull = 1 / (up_deviation**2 + tilt @ tilt / _OUTLIER)
        priors = np.diag([pull, pull, 1e-9, unit**-2 + 1e-9, 0, 0, 0])
        gradient[:4] += [*(pull * tilt), 0, -np.log(scale) * unit**-2]
        step = np.linalg.solve(information + priors, gradient)
        scale, shift = scale * float(np.exp(np.clip(step[3], -1, 1))), shift + step[4:]
        rotation = exp_rotation(step[:3]) @ rotation
    variances = np.abs(np.linalg.inv(information + priors).diagonal())
    heading, size = np.sqrt(variances[2:4] * max(1, weights.sum() / _INDEPENDENT)).tolist()
    return EarthFit(Sim3(scale, rotation, shift - scale * rotation @ centre), size, heading)


def noise_factors(errors: Array) -> Array:
    """By how much (3,) errors (k, 3) in stated deviations clearly exceed what was stated."""
    spreads = 1.4826 * np.array([np.median(np.abs(part)) for part in (errors[:, :2], errors[:, 2])])
    return np.where(spreads > 1 + 2 / np.sqrt(len(errors)), spreads, 1)[[0, 0, 1]]


def inlier_weights(errors: Array) -> Array:
    """(k,) near 1 for the usual errors (k, 3), in deviations, and near 0 after a multipath jump."""
    return 1 / (1 + (np.linalg.norm(errors, axis=1) / _OUTLIER) ** 6) + 1e-12


def skew(vectors: Array) -> Array:
    """The matrices (k, 3, 3) of the cross products with vectors (k, 3)."""
    return np.cross(np.eye(3), vectors[:, None])


def _first_guess(positions: Array, targets: Array, deviations: Array, up: Array) -> Sim3 | None:
    """The least median error: from two fixes and up, or from three if that is far better."""
    rng, level, best, least = np.random.default_rng(0), levelling(up), None, np.inf
    for _ in range(_SAMPLES):
        rows = rng.choice(len(positions), 3, replace=False)
        ours, theirs = level.apply(positions[rows]), targets[rows]
        moved, seen, guesses = ours[1] - ours[0], theirs[1] - theirs[0], []
        if moved.any() and seen.any():
            yaw = np.arctan2(seen[1], seen[0]) - np.arctan2(moved[1], moved[0])
            size = float(np.linalg.norm(seen) / np.linalg.norm(moved))
            turn = Sim3(size, Rotation.from_rotvec(yaw * _Z).as_matrix())
            guesses.append((1, Sim3(size, turn.rotation, theirs[0] - turn.apply(ours[0])) @ level))
        with suppress(DegenerateError):
            guesses.append((2, align(ours, theirs) @ level))
        for handicap, guess in guesses:
            errors = np.linalg.norm((guess.apply(positions) - targets) / deviations, axis=1)
            if (score := handicap * (np.quantile(errors, 0.6) + 1)) < least:
                best, least = guess, score
    return best
