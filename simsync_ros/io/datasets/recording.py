"""What every layout of a recording provides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.trajectory import Trajectory

MAX_DEPTH_GAP_NS = 20_000_000
DEFAULT_FPS = 30.0


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices that readers act on."""

    with_depth: bool = False
    depth_scale: float | None = None  # units per metre
    max_frames: int | None = None
    image_topic: str | None = None
    depth_topic: str | None = None
    fps: float | None = None


@dataclass(frozen=True, eq=False)
class Shot:
    """A frame that is not decoded yet. Loading raises InputError if the data is damaged."""

    stamp_ns: int
    origin: str  # where the image is, for messages
    load_image: Callable[[], Array]
    load_depth: Callable[[], Array] | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    """An opened input. Iterating over `shots()` raises InputError where the input breaks off."""

    count: int
    shots: Callable[[], Iterator[Shot]]
    load_camera: Callable[[], Camera] | None = None  # if it carries a calibration of its own
    load_ground_truth: Callable[[], Trajectory] | None = None  # of the camera's optical frame


@dataclass(frozen=True)
class Layout:
    """One way to store a recording."""

    name: str  # completes "INPUT is ..."
    recognises: Callable[[Path], bool]  # by the names of files alone, so that it is quick
    open: Callable[[Path, ReadOptions], Recording]
