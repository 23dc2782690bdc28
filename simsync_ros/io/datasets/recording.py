"""What every layout of a recording provides."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration.stated import Calibration
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.io.sensors.odometry import OdometryStream
from simsync_ros.io.sensors.rig import FrameNames
from simsync_ros.io.text.tables import NANOSECONDS
from simsync_ros.vision.sensors import Fix

DEFAULT_FPS = 30.0


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The user's choices. Offsets are seconds that are added to a sensor's stamps."""

    calibration: Path | str | None = None  # a file, or `auto` for a guess
    may_guess: bool = False  # the camera, if nothing gives it; the caller then has to estimate it
    intrinsics: tuple[float, float, float, float] | None = None  # fx, fy, cx, cy of a pinhole
    rectified: bool = False
    mask: Path | str | None = None
    masks: Path | str | None = None  # a folder with one for each image
    names_unused: bool = False  # whether to warn of sensors that are there and not asked for
    max_frames: int | None = None
    start: float | None = None  # seconds from the first image
    end: float | None = None
    fps: float | None = None
    ground_truth: Path | str | None = None
    with_depth: bool = False
    depth_scale: float | None = None  # units per metre
    depth_registered: bool = False  # whatever its frame says
    depth_offset: float = 0.0
    depth_tolerance: float = 0.02  # seconds
    with_stereo: bool = False
    baseline: float = 0.0  # metres, in place of the calibration's
    stereo_tolerance: float = 0.005  # seconds
    with_imu: bool = False
    imu_offset: float = 0.0
    imu_negated: bool = False  # its accelerations
    imu_noise: Mapping[str, float] = field(default_factory=dict)  # fields of ImuNoise to replace
    odometry: Path | str | None = None  # a trajectory file, a bag's topic, or `tf`
    odometry_offset: float = 0.0
    gnss: str | None = None  # a file of fixes, a bag's topic, or `auto` for the input's own
    gnss_offset: float = 0.0
    antenna: Array | None = None  # (3,) in the camera's optical frame
    mount: Sim3 | None = None  # base_from_camera
    image_topic: str | None = None
    depth_topic: str | None = None
    right_topic: str | None = None
    imu_topic: str | None = None
    frames: FrameNames = field(default_factory=FrameNames)

    @property
    def depth_offset_ns(self) -> int:
        """`depth_offset` in the unit of the stamps."""
        return round(self.depth_offset * NANOSECONDS)

    def pairs_depth(self, lag_ns: int) -> bool:
        """Whether depth that is this far from an image, after its offset, belongs to it."""
        return abs(lag_ns) <= round(self.depth_tolerance * NANOSECONDS)


@dataclass(frozen=True, eq=False)
class Shot:
    """A frame that is not decoded yet. Loading raises InputError if the data is damaged."""

    stamp_ns: int
    origin: str  # where the image is, for messages
    load_image: Callable[[], Array]  # RGB of 8 or 16 bits
    load_depth: Callable[[], Array] | None = None
    load_right: Callable[[], Array] | None = None  # the second camera's image nearest in time
    right_lag_ns: int = 0  # by how much that was taken earlier


@dataclass(frozen=True, eq=False)
class Recording:
    """An opened input. Iterating over `shots()` raises InputError where the input breaks off.

    A `load_` function is None where the input does not hold that.
    """

    count: int
    shots: Callable[[], Iterator[Shot]]
    calibration: Calibration | None = None
    has_camera: bool = True  # whether that calibration includes the camera itself
    has_depth: bool = False  # whatever the options ask for
    has_right: bool = False  # likewise
    why_no_right: str = ""  # if more can be said than that there is none
    topics: tuple[str, str] = ("", "")  # of the left and the right images
    odometry_topics: tuple[str, ...] = ()
    rectified: bool = False  # whether the calibration's projection matrix applies
    quarter_turns: int = 0  # anticlockwise, by which a tag asks to show the images
    load_ground_truth: Callable[[], Trajectory] | None = None  # of the camera's optical frame
    load_imu: Callable[[], Iterable[tuple[int, list[float]]]] | None = None
    load_fixes: Callable[[], Iterator[Fix | None]] | None = None  # None stands for an invalid one
    load_odometry: Callable[[OdometryStream], None] | None = None  # fills the stream
    load_mount: Callable[[str], Sim3 | None] | None = None  # for the odometry's frame, if named
    # The depth sensor's camera and `camera_from_depth`, if its depth must be registered.
    load_depth_camera: Callable[[], tuple[Camera, Sim3] | None] | None = None


@dataclass(frozen=True)
class Layout:
    """One way to store a recording."""

    name: str  # completes "INPUT is ..."
    recognises: Callable[[Path], bool]  # by the names of files alone, so that it is quick
    open: Callable[[Path, ReadOptions], Recording]
