"""A second day in a room whose pallet has more texture than its walls."""

from dataclasses import replace

import numpy as np
import pytest
from changed_room import sweep
from driving import CAMERA, MONOCULAR, WITH_SENSOR, blinded, drive, film
from saved_maps import reopened

from simsync_ros.sim.room import look, room
from simsync_ros.sim.room.pallets import with_pallet
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.sensors import Rig

EMPTY = room(0, contrast=0.5)
MOVED = with_pallet(EMPTY, 1.0, 0.4)
FIRST_DAY, AHEAD = sweep(-70, 30, 0.8, 0), sweep(0, 24, 0.65, 0)
CEILING = [look((0, 0, 1.3), 180, 50)]


@pytest.fixture(scope="module")
def mapper():
    return drive(film(FIRST_DAY, with_pallet(EMPTY, 1.0, 0))).mapper


def localised(mapper, frames, config=WITH_SENSOR, rig=None):
    with SlamCore(config, LOCKSTEP, mapper, 1, localize_only=True) as slam:
        return [slam.add_frame(frame, rig or Rig(CAMERA)) for frame in frames]


def errors(reports, poses):
    """NaN where there is no pose."""
    gaps = (
        (pose.inverse() @ FIRST_DAY[0] @ report.pose.pose).translation if report.pose else np.nan
        for report, pose in zip(reports, poses, strict=True)
    )
    return np.array([np.linalg.norm(gap) for gap in gaps])


def test_a_moved_pallet_does_not_pull_the_pose_and_the_map_stays_as_it_was(mapper):
    before = [vertex.estimate for vertex in mapper.state.graph.vertices.values()]
    way = sweep(-40, 20, 0.65, 0)
    assert errors(localised(mapper, film(way, MOVED)), way)[1:].max() < 0.03
    after = [vertex.map_from_camera for vertex in mapper.state.graph.vertices.values()]
    assert all(old.map_from_camera is new for old, new in zip(before, after, strict=True))


@pytest.mark.parametrize("config", [WITH_SENSOR, MONOCULAR], ids=["sensor", "network"])
def test_a_parked_robot_is_placed_without_a_hint(mapper, config):
    way = sweep(-24, 0, 0.65, 0)[:1] * 3
    reports = localised(mapper, film(way, MOVED), config)
    assert errors(reports, way)[1:].max() < 0.1 and reports[-1].pose.metric


def test_the_pallet_alone_gives_no_pose_and_the_reason_says_so(mapper):
    elsewhere = with_pallet(room(1, contrast=0.5), 1.0, 0)
    reports = localised(mapper, film(AHEAD[:1] * 5, elsewhere, fps=2))
    assert not any(report.pose for report in reports) and reports[-1].lost_in_map
    assert "small part of the view" in reports[-1].integrity.reason
    assert sum(report.tracking.candidate is not None for report in reports) == 3  # it tries again


def test_a_carried_robot_is_never_misplaced_though_its_wheels_stand(mapper):
    way = [*AHEAD[:3], *CEILING * 4, *sweep(-60, -30, 0.7, 0)]
    frames = [replace(frame, odom_from_base=way[0]) for frame in film(way, MOVED, fps=10)]
    reports = localised(mapper, frames, rig=Rig(CAMERA, base_from_camera=look((0, 0, 1), 0)))
    gaps = errors(reports, way)
    assert np.isnan(gaps[3:7]).all() and np.nanmax(gaps) < 0.03 and np.isfinite(gaps[-3:]).all()
    assert reports[6].lost_in_map and not reports[-1].lost_in_map


def test_the_place_outlasts_a_short_loss_but_not_a_long_one(mapper):
    reports = localised(mapper, blinded(film(AHEAD[:1] * 8, MOVED, fps=1), range(2, 8)))
    assert [report.lost_in_map for report in reports[1:]] == [False] * 5 + [True] * 2


def test_a_session_that_extends_the_map_joins_it_by_the_room(mapper):
    run = drive(film(AHEAD[:3], MOVED), mapper=reopened(mapper), session=1)
    assert errors(run.reports, AHEAD[:3])[1:].max() < 0.03
