"""Tracker and mapper in lockstep over rendered rooms, so that tests can look inside."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from simsync_ros.config import SENSOR, Config
from simsync_ros.evaluation import evaluate
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.parameters import override
from simsync_ros.sim.room import DEMO_MODEL, Footage, pinhole, room
from simsync_ros.slam.core import SlamCore
from simsync_ros.slam.link import LOCKSTEP
from simsync_ros.vision.sensors import Rig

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
    """Stands between the two halves, and keeps what they tell each other."""

    mapper: Mapper
    watch: object = None
    reports: list = field(default_factory=list)
    keyframes: list = field(default_factory=list)
    corrections: list = field(default_factory=list)

    @property
    def trackings(self):
        return [report.tracking for report in self.reports]

    @property
    def state(self):
        return self.mapper.state

    def add_frame(self, frame):
        self.mapper.add_frame(frame)

    def add_keyframe(self, keyframe):
        self.keyframes.append(keyframe)
        self.corrections.append(self.mapper.add_keyframe(keyframe))
        if self.watch:
            self.watch(self.mapper)
        return self.corrections[-1]


def drive(frames, config=WITH_SENSOR, camera=CAMERA, mapper=None, session=0, watch=None):
    run, rig = Drive(mapper or Mapper(config), watch), camera
    rig = rig if isinstance(rig, Rig) else Rig(rig)
    with SlamCore(config, LOCKSTEP, run, session) as slam:
        run.reports += [slam.add_frame(frame, rig) for frame in frames]
        slam.link.drain()
    return run


def errors(result, truth):
    estimate = Trajectory(result.frame_stamps_ns, result.frame_rotations, result.frame_positions)
    return evaluate(estimate, truth, with_scale=not result.problem.fixed_scale)


def centres(grid, value):
    """x and y (n, 2) of an occupancy grid's cells that hold a value."""
    return (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution + grid.origin
