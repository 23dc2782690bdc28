"""Mapping a whole recording, with a result that does not depend on timing."""

from collections.abc import Iterable

from simsync_ros.config import Config
from simsync_ros.geometry import Camera
from simsync_ros.results.run import Run
from simsync_ros.slam.core import SlamCore
from simsync_ros.vision.records import Frame
from simsync_ros.vision.sensors import Rig


def map_frames(frames: Iterable[Frame], rig: Rig | Camera, config: Config) -> Run:
    """Track and map a recording, and return the certified result."""
    with SlamCore(config) as slam:
        return feed(slam, frames, rig if isinstance(rig, Rig) else Rig(rig))


def feed(slam: SlamCore, frames: Iterable[Frame], rig: Rig) -> Run:
    """Add all frames, and finish."""
    source = iter(frames)
    while True:
        with slam.stopwatch("reading"):
            frame = next(source, None)
        if frame is None:
            return slam.finish()
        slam.add_frame(frame, rig)
