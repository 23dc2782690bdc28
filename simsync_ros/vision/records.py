"""What goes into the tracker, and what travels between tracker and mapper."""

from dataclasses import dataclass
from enum import Enum

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.sensors import Fix, ImuSamples, Readings

NO_KEYFRAME = -1
SESSION_IDS = 2**32  # keyframe ids in one session


class DepthKind(Enum):
    """What a keyframe's inverse depths are known up to."""

    SENSOR = "sensor"  # measured, in 1/m
    STEREO = "stereo"  # matched in a second camera, in 1/m
    METRIC = "metric"  # predicted in 1/m, with some error of scale
    RELATIVE = "relative"  # predicted up to a scale and a shift
    # Of a model that was adapted on a metric map, by whether the image shows that map's site
    ON_SITE = "on site"  # in 1/m, which counts once several keyframes agree
    OFF_SITE = "off site"  # relative


class TrackingState(Enum):
    """Whether a frame has a pose."""

    WAITING = "waiting"  # no frame so far could start a map
    TRACKING = "tracking"
    LOST = "lost"


@dataclass(frozen=True, eq=False)
class Frame:
    """One image as the camera gave it."""

    stamp_ns: int
    image: Array  # (H, W, 3) uint8 RGB
    depth: Array | None = None  # float32 metres, registered to the image, any size; 0 is unknown
    right: Array | None = None  # the second camera's image of the same moment, like `image`
    imu: ImuSamples | None = None  # those that have come since the last frame that was delivered
    odom_from_base: Sim3 | None = None  # the base's own odometry at the stamp
    mask: Array | None = None  # (H, W) bool over this image alone; False is ignored
    fixes: tuple[Fix, ...] = ()  # of a satellite receiver, since the last frame
    odometry_noise: tuple[float, float] | None = None  # as its driver states it: m/s and rad/s


@dataclass(frozen=True, eq=False)
class Features:
    """Described keypoints of an undistorted image."""

    kind: str  # "sift", "orb" or "xfeat"
    pixels: Array  # (m, 2) float32
    descriptors: Array  # (m, d) uint8


@dataclass(frozen=True, eq=False)
class Disparities:
    """What the second camera says of a keyframe's points. NaN is unmatched."""

    inverse_depths: Array  # (n,) float32, in 1/m
    deviations: Array  # (n,) float32
    row_error_px: float  # by which the rows of the rectified images miss each other
    guessed_unit: bool = False  # as in `RightCamera`


@dataclass(frozen=True, eq=False)
class Keyframe:
    """An undistorted image with its depth. Never changed once it is made."""

    id: int  # session * SESSION_IDS + a count from 0
    stamp_ns: int
    parent: int  # the keyframe it was tracked from, or NO_KEYFRAME at the start of a segment
    parent_from_camera: Sim3  # rigid; the unit of length is the parent's median depth
    camera: Camera  # a pinhole
    jpeg: bytes  # the colour image
    points: Array  # (n, 2) float32 pixels that other frames track
    inverse_depths: Array  # (n,) float32 at `points`; NaN is unknown
    inverse_depth_map: Array  # (h, w) float16 over the whole image; NaN is unknown
    depth_kind: DepthKind
    features: Features
    disparities: Disparities | None = None
    readings: Readings | None = None  # since the keyframe before


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """Where one frame saw a keyframe's points: enough to place it again as the map improves."""

    stamp_ns: int
    keyframe: int
    keyframe_from_camera: Sim3  # rigid; the unit of length is the keyframe's median depth
    indices: Array  # (k,) uint16 rows of the keyframe's `points`; empty for the keyframe itself
    pixels: Array  # (k, 2) float32
    whitening: Array  # (k, 3) float16: xx, xy, yy of the symmetric root of the information, 1/px


@dataclass(frozen=True, eq=False)
class CorrectedKeyframe:
    """The mapper's estimate of one keyframe."""

    id: int
    map_from_camera: Sim3  # rigid
    inverse_depths: Array  # (n,) float32, in the map's unit
    deviations: Array  # (n,) float32 standard deviations of those


@dataclass(frozen=True, eq=False)
class Correction:
    """The mapper's answer to a keyframe: that keyframe and its neighbours, in one frame."""

    keyframe: int
    keyframes: tuple[CorrectedKeyframe, ...]
    in_main_segment: bool  # False while they are in a segment apart from the published one
    metric: bool = False  # whether that segment's unit is the metre
    calibration: Array | None = None  # what the map has found out about the camera
    drift: float = 0.0  # the keyframe's variance since the origin, counted in typical edges
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # where in this frame the map began
    doubt: str = ""  # why a robot that only localises is not in the main segment


@dataclass(frozen=True, eq=False)
class DepthLoan:
    """An earlier keyframe whose predicted depth can stand in for a new one's."""

    lender: int
    borrower_from_lender: Sim3  # rigid, in the unit of both keyframes' triangulated depths
    pixels: Array  # (k, 2) of the lender's triangulated points
    inverse_depths: Array  # (k,)


@dataclass(frozen=True, eq=False)
class KeyframeCandidate:
    """A frame chosen as a keyframe, before the slow work on it."""

    id: int
    stamp_ns: int
    parent: int
    parent_from_camera: Sim3
    camera: Camera
    image: Array  # (H, W, 3) uint8 RGB, undistorted
    depth: Array | None  # float32 metres over the undistorted image
    points: Array
    mask: Array | None = None  # (H, W) bool; False is ignored
    inverse_depths: Array | None = None  # (n,) as far as the tracker has triangulated them
    disparities: Disparities | None = None
    readings: Readings | None = None
    loan: DepthLoan | None = None
