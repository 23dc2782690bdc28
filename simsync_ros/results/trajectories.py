"""A trajectory in the formats of the KITTI and EuRoC benchmarks."""

from pathlib import Path

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.io.atomic import replacing
from simsync_ros.io.formats.trajectory import Trajectory

_EUROC_HEADER = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"
)


def write_kitti(path: Path, trajectory: Trajectory) -> None:
    """Write each pose as the 12 numbers of [R | t], row by row. The format has no stamps."""
    matrices = np.concatenate([trajectory.rotations, trajectory.positions[..., None]], axis=2)
    with replacing(path) as temporary:
        np.savetxt(temporary, matrices.reshape(-1, 12), "%.9e")


def write_euroc(path: Path, trajectory: Trajectory) -> None:
    """Write rows of nanoseconds, position, and the quaternion with w first."""
    rows = [_EUROC_HEADER]
    poses = zip(trajectory.stamps_ns, trajectory.rotations, trajectory.positions, strict=True)
    for stamp_ns, rotation, position in poses:
        numbers = *position, *np.roll(Sim3(1.0, rotation).quaternion, 1)
        rows.append(",".join([str(stamp_ns), *(f"{value:.9f}" for value in numbers)]))
    with replacing(path) as temporary:
        temporary.write_text("\n".join(rows) + "\n", encoding="ascii")
