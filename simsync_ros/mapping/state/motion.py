"""The camera's velocity along each session's trajectory."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.state.vertex import Vertex

_GAP_INTERVALS = 4.5  # frames further apart say nothing about the velocity at either


class Motion:
    """Velocities by differences between neighbouring frames."""

    def __init__(self, trajectories: Mapping[int, Trajectory]) -> None:
        self._trajectories = trajectories
        self.intervals_s = {
            session: float(np.median(np.diff(own.stamps_ns))) / 1e9 if len(own) > 1 else 0.0
            for session, own in trajectories.items()
        }

    def neighbours(self, vertices: Sequence[Vertex]) -> set[int]:
        """The stamps just before and just after some keyframes."""
        found = set()
        for session, (_, stamps_ns) in _by_session(vertices).items():
            stamps = self._trajectories[session].stamps_ns
            rows = np.searchsorted(stamps, stamps_ns)
            found |= set(stamps.take(np.r_[rows - 1, rows + 1], mode="clip").tolist())
        return found

    def has(self, session: int, stamp_ns: int) -> bool:
        """Whether a session has a frame with that stamp."""
        return session in self._trajectories and stamp_ns in self._trajectories[session].stamps_ns

    def at_keyframes(self, vertices: Sequence[Vertex]) -> Array:
        """The velocities (k, 6) of some keyframes."""
        found = np.zeros((len(vertices), 6))
        for session, (rows, stamps_ns) in _by_session(vertices).items():
            found[rows] = self.velocities(session, stamps_ns)
        return found

    def velocities(self, session: int, stamps_ns: Array) -> Array:
        """Linear and angular velocity (k, 6), in the camera's frame, at some of the stamps."""
        own, gap_s = self._trajectories[session], _GAP_INTERVALS * self.intervals_s[session]
        stamps, rotations = own.stamps_ns, own.rotations
        rows = np.searchsorted(stamps, stamps_ns)
        before, after = (
            np.where(np.abs(stamps[k] - stamps[rows]) / 1e9 < gap_s, k, rows)
            for k in (np.maximum(rows - 1, 0), np.minimum(rows + 1, len(stamps) - 1))
        )
        turns = Rotation.from_matrix(rotations[before].transpose(0, 2, 1) @ rotations[after])
        shifts = (own.positions[after] - own.positions[before])[:, None] @ rotations[rows]
        elapsed_s = np.maximum(stamps[after] - stamps[before], 1)[:, None] / 1e9
        return np.hstack([shifts[:, 0], turns.as_rotvec()]) / elapsed_s


def _by_session(vertices: Sequence[Vertex]) -> dict[int, tuple[Array, Array]]:
    """Their rows and stamps."""
    sessions, stamps = np.array([(v.session, v.keyframe.stamp_ns) for v in vertices], np.int64).T
    return {
        session: (rows := np.flatnonzero(sessions == session), stamps[rows])
        for session in set(sessions.tolist())
    }
