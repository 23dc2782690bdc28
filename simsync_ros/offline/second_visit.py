"""A recording that goes on in a copy of a saved map, or is only localised in it."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.trajectory import Trajectory, read_trajectory, write_trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.storage.notes import allowing_for
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.offline.pipeline import feed
from simsync_ros.offline.saved_map import SavedMap
from simsync_ros.report.saved_run import LIVE_FILE
from simsync_ros.results.placing import files_from_map
from simsync_ros.results.run import Run
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP, Schedule
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig

_TRAJECTORY_FILE = "trajectory.txt"
_NEVER_PLACED = "no frame could be placed in the map"
_APART = f"{_NEVER_PLACED}; map.db has them as a further segment, and trajectory.txt is the map's"

_log = logging.getLogger(__name__)


def visit(
    frames: Iterable[Frame], rig: Rig, config: Config, saved: SavedMap, localize_only: bool
) -> Run:
    """The whole map, with the trajectory of these frames alone. The state of `saved` is used up."""
    state, config = saved.state, allowing_for([saved.lens_error], config)
    known = (*state.graph.vertices, *state.frames.successors)
    batches = (batch for own in state.frames.batches.values() for batch in own)
    session = 1 + max((*map(session_of, known), *(batch.session for batch in batches)))
    state.readings.mounts = saved.mounts
    mapper = Mapper(config, state)
    if localize_only:
        state.frozen = set(state.graph.vertices)
    else:
        mapper.solve()  # its verdict names the stretches that this visit may replace
    # Until the first answer there is no pose, so it must not be held back.
    schedule = LOCKSTEP if localize_only else Schedule(map=LOCKSTEP.map)
    with SlamCore(config, schedule, mapper, session, localize_only) as slam:
        run = feed(slam, frames, rig)
        why_not = slam.frontend.report.integrity.reason
    run = replace(run, rig=replace(rig, base_from_camera=saved.base_from_camera))
    own = run.live if localize_only else run.result.trajectories.get(session)
    if own is None:
        _log.warning(_APART)
        return run
    if not len(own):
        raise InputError(f"{_NEVER_PLACED} {saved.path}: {why_not}")
    result = replace(
        run.result,
        trajectories={session: own},
        frame_stamps_ns=own.stamps_ns,
        frame_rotations=own.rotations,
        frame_positions=own.positions,
    )
    return replace(run, result=result)


def copy_map(source: Path, target: Path) -> None:
    """For a replay's mapper to work in."""
    with MapStore(source, read_only=True) as store:
        store.save_as(target)


def keep_own_frames(
    folder: Path, saved: SavedMap, mount: Sim3 | None, located: int, localize_only: bool
) -> None:
    """Make a replay's trajectory what `visit` gives. The mapper has written the whole map's."""
    if not located:
        if localize_only:
            raise InputError(f"{_NEVER_PLACED} {saved.path}")
        _log.warning(_APART)
        return
    own = read_trajectory(folder / LIVE_FILE)
    if localize_only:
        change = files_from_map(folder) @ (mount or BODY_FROM_OPTICAL)
        own = Trajectory(
            own.stamps_ns, change.rotation @ own.rotations, change.apply(own.positions)
        )
    else:
        whole, first_ns = read_trajectory(folder / _TRAJECTORY_FILE), own.stamps_ns.min()
        # Of sessions that share a stamp, this one comes last.
        stamps_ns, rows = np.unique(whole.stamps_ns[::-1], return_index=True)
        is_own = (stamps_ns >= first_ns) & (stamps_ns <= own.stamps_ns.max())
        own = whole.take(len(whole) - 1 - rows[is_own])
    write_trajectory(folder / _TRAJECTORY_FILE, own)
