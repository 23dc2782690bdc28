"""The parameters of tracking and mapping. ROS parameters and the reference derive from these."""

from dataclasses import dataclass, field

from simsync_ros.parameters import parameter

SENSOR, STEREO = "sensor", "stereo"


@dataclass(frozen=True)
class DepthConfig:
    """Where depth comes from."""

    source: str = parameter(
        "", "Path of an ONNX depth network, `sensor` for a depth image, or `stereo`."
    )
    preset: str = parameter(
        "auto",
        "How the network's input is normalised and what its output means. `auto` reads the "
        "file's metadata and otherwise takes `depth_anything_v2`.",
        choices=(
            "auto",
            "depth_anything_v2",
            "midas",
            "midas_small",
            "midas_raw",
            "metric",
            "metric_raw",
            "metric3d",
            "unidepth",
        ),
    )
    provider: str = parameter("CPUExecutionProvider", "The onnxruntime execution provider.")
    size: int = parameter(
        336,
        "The network's input has the area of a 4:3 image this wide, unless the file fixes it.",
        "px",
        (56, 2072),
    )
    threads: int = parameter(1, "Threads for one run of a network.", limits=(1, 256))
    far_fraction: float = parameter(
        0.1, "Share of a keyframe's farthest predicted depths that is dropped.", limits=(0, 0.9)
    )


@dataclass(frozen=True)
class FeatureConfig:
    """The descriptors that link keyframes, close loops and recover tracking."""

    source: str = parameter("sift", "`sift`, `orb`, or the path of an XFeat ONNX file.")
    count: int = parameter(1000, "Most described keypoints in a keyframe.", limits=(100, 10000))


@dataclass(frozen=True)
class TrackingConfig:
    """Frame-to-keyframe tracking and the choice of keyframes."""

    image_size: int = parameter(
        640, "Images are shrunk to the area of a 4:3 image this wide.", "px", (160, 4096)
    )
    points: int = parameter(400, "Most tracked points in a keyframe.", limits=(100, 4000))
    keyframe_overlap: float = parameter(
        0.7, "A frame that shares less of its view with any keyframe becomes one.", "", (0.3, 0.95)
    )
    keyframe_baseline: float = parameter(
        0.12,
        "A frame this far from any keyframe becomes one.",
        "median depths",
        (0.01, 1),
    )


@dataclass(frozen=True)
class MappingConfig:
    """The essential graph and its solution."""

    preset: str = parameter(
        "refined",
        "`paper` solves SIM-Sync on the depths as given, without refining them.",
        choices=("refined", "paper"),
    )
    edge_filter: str = parameter(
        "gnc-tls",
        "The method that rejects outliers on each edge.",
        choices=("gnc-tls", "gnc-gm", "adapt", "teaser", "gmcr"),
    )
    rolling_shutter: bool = parameter(
        True, "Measure the camera's readout time and undo the shear that it causes."
    )
    lens_error: float = parameter(
        0.01,
        "How far the focal length, and the image's corners, may be off, as a share. Refinement "
        "corrects both; 0 takes the calibration as exact.",
        limits=(0, 1),
    )
    loops: bool = parameter(True, "Recognise places and close loops.")
    solve_budget: float = parameter(
        10.0, "Time after which a solve returns its best result so far.", "s", (0.01, 86400)
    )
    cache_size: int = parameter(
        32,
        "Memory for images, descriptors, depth maps, matches and frames. The rest is on disk.",
        "MB",
        (1, 1_000_000),
    )


@dataclass(frozen=True)
class CloudConfig:
    """The dense map."""

    voxel: float = parameter(0.005, "Smallest voxel side.", "median depths", (0.0005, 1))
    max_points: int = parameter(
        500_000, "Voxels grow until the cloud has no more points.", limits=(1000, 50_000_000)
    )


@dataclass(frozen=True)
class GridConfig:
    """The occupancy grid, which needs a map in metres and the camera's mount."""

    resolution: float = parameter(0.05, "The side of a cell.", "m", (0.01, 1))
    min_height: float = parameter(0.1, "Anything lower above the floor is floor.", "m", (0.01, 10))
    max_height: float = parameter(1.5, "The robot passes under anything higher.", "m", (0.02, 100))
    range: float = parameter(4.0, "Farthest that depth marks or clears a cell.", "m", (0.5, 50))


@dataclass(frozen=True)
class WorldConfig:
    """What ties the map to the site."""

    markers: str = parameter("", "A YAML file with the family, size and poses of printed markers.")


@dataclass(frozen=True)
class Config:
    """Everything that shapes the estimate."""

    depth: DepthConfig = field(default_factory=DepthConfig)
    features: FeatureConfig = field(default_factory=FeatureConfig)
    tracking: TrackingConfig = field(default_factory=TrackingConfig)
    mapping: MappingConfig = field(default_factory=MappingConfig)
    cloud: CloudConfig = field(default_factory=CloudConfig)
    grid: GridConfig = field(default_factory=GridConfig)
    world: WorldConfig = field(default_factory=WorldConfig)
    seed: int = parameter(0, "Seed of every random choice.", limits=(0, 2**31 - 1))
