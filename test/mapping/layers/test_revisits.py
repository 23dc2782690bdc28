"""What a second visit saw outlives the culling of its keyframes."""

import driving
import numpy as np

from simsync_ros.config import GridConfig
from simsync_ros.io.formats.occupancy import OCCUPIED
from simsync_ros.mapping.layers.occupancy import OccupancyLayer
from simsync_ros.sim.room import look, pinhole
from simsync_ros.sim.room.floors import Floor, drive

HALL = Floor([(-1, -1), (6, -1), (6, 1), (-1, 1)])
MOUNT, CAMERA = look((0.1, 0, 0.5), 0, -8), pinhole(320, 240, 80)


def test_a_crate_that_was_moved_is_in_its_new_place_alone():
    old, new, mapper = (2.3, 0.6, 0.3), (2.3, -0.6, 0.3), None
    poses = [base @ MOUNT for base in drive([(0, 0), (4.5, 0)], step=0.15)]
    for session, crate in enumerate((old, new)):
        footage = driving.film(poses, HALL.scene([crate]), CAMERA)
        mapper = driving.drive(footage, camera=CAMERA, mapper=mapper, session=session).mapper
    layer = OccupancyLayer(GridConfig(), MOUNT)
    mapper.refresh(layer)
    occupied = driving.centres(layer.grid(), OCCUPIED)
    cells = [np.sum(np.abs(occupied - crate[:2]).max(axis=1) < 0.25) for crate in (old, new)]
    assert cells[0] == 0 and cells[1] >= 6
    points = MOUNT.apply(mapper.cloud().points)
    points = points[points[:, 2] > 0.05]
    counts = [np.sum(np.abs(points[:, :2] - crate[:2]).max(axis=1) < 0.25) for crate in (old, new)]
    assert counts[0] < 0.05 * counts[1]
