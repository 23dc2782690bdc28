"""The parameters that only the nodes have, beside those of the estimate. Imports without ROS."""

from dataclasses import dataclass, field

from simsync_ros.config import Config
from simsync_ros.nodes.common.input_settings import DAY, InputSettings, PlayerSettings
from simsync_ros.parameters import parameter


@dataclass(frozen=True)
class FrameSettings:
    """Coordinate frames, as in REP 105."""

    map: str = parameter("map", "The frame that takes the corrections.")
    odom: str = parameter("odom", "The frame in which motion is continuous.")
    base: str = parameter("base_link", "The robot's frame: x forward, z up.")
    camera: str = parameter("", "The camera's frame in TF, in place of the images' `frame_id`.")
    prefix: str = parameter(
        "", "Put before `odom`, `base` and `camera` if they lack it, for robots that share `/tf`."
    )
    camera_axes: str = parameter(
        "optical",
        "The axes of that frame: `optical` is z forward and y down, `body` x forward and z up.",
        choices=("optical", "body"),
    )
    publish_odom: bool = parameter(
        True, "Publish odom -> base. When false, it is read from the robot's own odometry."
    )
    publish_map: bool = parameter(True, "Publish map -> odom.")
    map_lead: float = parameter(
        0.5, "How far ahead of the present map -> odom is stamped.", "s", (0, 10)
    )
    resume_within: float = parameter(
        600.0,
        "A tracker that restarts within this time goes on from its last pose in odom.",
        "s",
        (0, 365 * DAY),
    )


@dataclass(frozen=True)
class LinkSettings:
    """What the tracker keeps for a mapper that does not answer."""

    timeout: float = parameter(5.0, "Silence after which the mapper is reported.", "s", (1, DAY))
    keyframes: int = parameter(
        300,
        "Most unanswered keyframes. With one more they are given up and a new segment starts.",
        limits=(2, 100_000),
    )
    frames: int = parameter(
        10_000, "Most undelivered frames; the oldest is given up.", limits=(1000, 10_000_000)
    )


@dataclass(frozen=True)
class FleetSettings:
    """The robots that share the mapper. The tracker in its own namespace is always served."""

    robots: str = parameter(
        "",
        "The trackers' namespaces, with spaces or commas between. The word `any` adds every "
        "tracker that appears below the mapper's namespace.",
    )
    localize_only: str = parameter("", "Those of them that use the map and never change it.")


@dataclass(frozen=True)
class MapSettings:
    """Where the mapper keeps maps."""

    folder: str = parameter(
        "", "The only place where services read and write. Empty is `simsync` in `$ROS_HOME`."
    )
    file: str = parameter(
        "map.db", "The map in that folder. It is continued if it exists, and else created."
    )
    localize_only: bool = parameter(False, "Find the camera in that map and never change it.")
    checkpoint_period: float = parameter(
        30.0,
        "How often the solved state joins the keyframes in the file, which shortens a restart.",
        "s",
        (0.1, DAY),
    )


@dataclass(frozen=True)
class OutputSettings:
    """How often the mapper publishes. It waits longer where the work would crowd out mapping."""

    period: float = parameter(1.0, "Between solves, paths and certificates.", "s", (0.05, DAY))
    cloud_period: float = parameter(5.0, "Between clouds.", "s", (0.05, DAY))
    grid_period: float = parameter(1.0, "Between occupancy grids.", "s", (0.05, DAY))


@dataclass(frozen=True)
class Settings(Config):
    """Every parameter of the nodes. All three declare all of them, so one file serves them."""

    input: InputSettings = field(default_factory=InputSettings)
    frames: FrameSettings = field(default_factory=FrameSettings)
    link: LinkSettings = field(default_factory=LinkSettings)
    fleet: FleetSettings = field(default_factory=FleetSettings)
    map: MapSettings = field(default_factory=MapSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    player: PlayerSettings = field(default_factory=PlayerSettings)
