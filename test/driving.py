"""Tracker and mapper stepped by hand over rendered rooms, so that tests can look inside."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from simsync_ros.config import SENSOR, Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.parameters import override
from simsync_ros.sim.room import DEMO_MODEL, Footage, pinhole, room
from simsync_ros.vision.builder import KeyframeBuilder
from simsync_ros.vision.tracking.tracker import Tracker

CAMERA = pinhole(320, 240)
WITH_SENSOR = override(Config(), {"depth.source": SENSOR, "tracking.points": 250})
MONOCULAR = override(WITH_SENSOR, {"depth.source": str(DEMO_MODEL)})

scene = cache(room)


def film(poses, where=None, camera=CAMERA, **options):
    return Footage(where or scene(), poses, camera=camera, **{"noise": 1.0, **options})


def blinded(frames, dark):
    """The frames with those at some indices black, as behind a hand."""
    for index, frame in enumerate(frames):
        yield replace(frame, image=np.zeros_like(frame.image)) if index in dark else frame


@dataclass
class Drive:
    mapper: Mapper
    trackings: list = field(default_factory=list)
    keyframes: list = field(default_factory=list)
    corrections: list = field(default_factory=list)


def drive(frames, config=WITH_SENSOR, camera=CAMERA, mapper=None, session=0, watch=None):
    run = Drive(mapper or Mapper(config))
    tracker, builder = Tracker(camera, config, session), KeyframeBuilder(config)
    for frame in frames:
        tracking = tracker.track(frame)
        run.trackings.append(tracking)
        if tracking.frame is not None:
            run.mapper.add_frame(tracking.frame)
        if tracking.candidate is not None:
            run.keyframes.append(builder.build(tracking.candidate))
            tracker.adopt(run.keyframes[-1])
            run.corrections.append(run.mapper.add_keyframe(run.keyframes[-1]))
            tracker.correct(run.corrections[-1])
            if watch:
                watch(run.mapper)
    return run


def errors(result, truth):
    estimate = Trajectory(result.frame_stamps_ns, result.frame_rotations, result.frame_positions)
    return evaluate(estimate, truth, with_scale=not result.problem.fixed_scale)


def centres(grid, value):
    """x and y (n, 2) of an occupancy grid's cells that hold a value."""
    return (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution + grid.origin
