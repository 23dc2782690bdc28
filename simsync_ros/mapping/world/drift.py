"""Holding a long drive's drift: a similarity for each fix, which changes slowly along the way."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.result import Track
from simsync_ros.mapping.world.gnss import inlier_weights, noise_factors, skew

# Random walks, for each root of a metre: of the position, the orientation and the scale
_SHIFT, _TURN, _SCALE, _MEASURED_SCALE = 0.02, 7e-4, 4e-3, 5e-4
_SHORTEST_STEP_M = 0.05
_LOOSE_TURN, _LOOSE_SCALE = 0.05, 0.5  # from the overall fit, on average; they fix what is free
_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Bend:
    """From the solver's frame to east, north and up."""

    stamps_ns: Array  # (k,) of the fixes
    sources: Array  # (k, 3) the camera's positions then
    positions: Array  # (k, 3) where they go
    rotations: Array  # (k, 3, 3)
    scales: Array  # (k,)

    def trajectory(self, poses: Trajectory) -> Trajectory:
        """Each pose moves as the fixes before and after it do; one far from those, as the nearest.

        That is so for a session or a robot that had no receiver.
        """
        times, knots = (
            (s - self.stamps_ns[0]).astype(float) for s in (poses.stamps_ns, self.stamps_ns)
        )
        places = np.interp(times, knots, np.arange(len(knots)))
        steps = np.linalg.norm(np.diff(self.sources, axis=0), axis=1)
        rows = places.astype(int).clip(max=len(knots) - 2)
        away = np.linalg.norm(poses.positions - self.sources[np.rint(places).astype(int)], axis=1)
        nearest = cKDTree(self.sources).query(poses.positions)[1]
        places = np.where(away > steps[rows] + 2 * steps.mean(), nearest, places)
        rows = places.astype(int).clip(max=len(knots) - 2)
        share = (places - rows)[:, None]
        before, after = (self._moved(poses.positions, own) for own in (rows, rows + 1))
        turns = Rotation.from_matrix(self.rotations[rows + 1] @ self.rotations[rows].swapaxes(1, 2))
        rotations = (
            Rotation.from_rotvec(share * turns.as_rotvec()).as_matrix() @ self.rotations[rows]
        )
        positions = before + share * (after - before)
        return Trajectory(poses.stamps_ns, rotations @ poses.rotations, positions)

    def points(self, points: Array) -> Array:
        """Each point (n, 3) moves as the nearest fix does."""
        return self._moved(points, cKDTree(self.sources).query(points)[1])

    def _moved(self, points: Array, rows: Array) -> Array:
        arms = np.einsum("kij,kj->ki", self.rotations[rows], points - self.sources[rows])
        return self.positions[rows] + self.scales[rows, None] * arms


def bend(track: Track, enu_from_solver: Sim3, measured_scale: bool) -> Bend:
    """Minimise the fixes' errors and the walks' steps by Gauss-Newton, from the overall fit.

    The unknowns at each fix are a position, a turn and a log scale. The map's step d between two
    fixes must give p[k + 1] - p[k] = exp(s[k]) R[k] d.
    """
    start, sources, count = enu_from_solver, track.poses.positions, len(track.poses)
    positions, steps = (
        start.apply(sources),
        start.scale * np.diff(sources, axis=0) @ start.rotation.T,
    )
    levers, turns, scales = (
        track.levers @ start.rotation.T,
        Rotation.identity(count),
        np.zeros(count),
    )
    lengths = np.sqrt(np.linalg.norm(steps, axis=1).clip(_SHORTEST_STEP_M))[:, None]
    walks = lengths * np.repeat(
        [_SHIFT, _TURN, _MEASURED_SCALE if measured_scale else _SCALE], (3, 3, 1)
    )
    loose = np.sqrt(count) * np.repeat([np.inf, _LOOSE_TURN, _LOOSE_SCALE], (3, 3, 1))
    errors = (track.targets - positions - levers) / track.deviations
    # Drift hardly shows from one fix to the next, so those differences are the receiver's noise.
    noise, widest = noise_factors(np.diff(errors, axis=0) / np.sqrt(2)), noise_factors(errors)
    this, following = (sparse.eye(7 * count - 7, 7 * count, k) for k in (0, 7))
    for iteration in range(_ITERATIONS):
        misses = track.targets - positions - turns.apply(levers)
        tolerance = track.deviations * np.maximum(noise, 2 * widest / 1.5**iteration)
        weights = np.zeros((count, 7))
        weights[:, :3] = (
            inlier_weights(misses / tolerance)[:, None] / (track.deviations * noise) ** 2
        )
        moves = np.exp(scales[:-1, None]) * turns[:-1].apply(steps)
        gaps = np.c_[
            np.diff(positions, axis=0) - moves,
            (turns[1:] * turns[:-1].inv()).as_rotvec(),
            np.diff(scales),
        ]
        blocks = np.tile(np.eye(7), (count - 1, 1, 1))
        blocks[:, :3, 3:6], blocks[:, :3, 6] = -skew(moves), moves
        carried = sparse.bsr_matrix((blocks, np.arange(count - 1), np.arange(count)))
        jacobian = sparse.diags(1 / walks.ravel()) @ (following - carried @ this)
        offsets = np.c_[misses, -turns.as_rotvec(), -scales].ravel()
        pulls = (weights + loose**-2).ravel()
        step = spsolve(
            (jacobian.T @ jacobian + sparse.diags(pulls)).tocsc(),
            pulls * offsets - jacobian.T @ (gaps / walks).ravel(),
        ).reshape(count, 7)
        positions, scales = positions + step[:, :3], scales + step[:, 6]
        turns = Rotation.from_rotvec(step[:, 3:6]) * turns
    rotations = turns.as_matrix() @ start.rotation
    return Bend(track.poses.stamps_ns, sources, positions, rotations, start.scale * np.exp(scales))
