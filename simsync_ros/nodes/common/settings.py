"""The parameters that only the nodes have, beside those of the estimate. Imports without ROS."""

from dataclasses import dataclass, field

from simsync_ros.config import Config
from simsync_ros.parameters import Value, parameter

DAY = 86400.0


@dataclass(frozen=True)
class InputSettings:
    """How the tracker listens to the camera."""

    calibration: str = parameter("", "A calibration YAML file to use in place of `camera_info`.")
    rectified: bool = parameter(
        False, "The images are already undistorted, so `camera_info` is read for its P matrix."
    )
    reliability: str = parameter(
        "auto",
        "QoS of the image and depth subscriptions. `auto` follows the publishers.",
        choices=("auto", "reliable", "best_effort"),
    )
    queue: int = parameter(
        5, "Most images that wait for the tracker; the oldest is dropped.", limits=(1, 1000)
    )
    timeout: float = parameter(5.0, "Silence after which a topic is reported.", "s", (0.1, DAY))
    depth_offset: float = parameter(0.0, "Added to the stamps of depth images.", "s", (-DAY, DAY))
    depth_tolerance: float = parameter(
        0.02, "Most that the stamps of an image and its depth may differ.", "s", (0, 1)
    )
    depth_wait: float = parameter(0.1, "Longest that an image waits for its depth.", "s", (0, DAY))
    depth_scale: float = parameter(
        0.0,
        "Depth values in a metre. 0 takes integers as millimetres and floats as metres.",
        "1/m",
        (0, 1e6),
    )


@dataclass(frozen=True)
class FrameSettings:
    """Coordinate frames, as in REP 105."""

    map: str = parameter("map", "The frame that takes the corrections.")
    odom: str = parameter("odom", "The frame in which motion is continuous.")
    base: str = parameter("base_link", "The robot's frame: x forward, z up.")
    camera: str = parameter("", "The camera's frame in TF, in place of the images' `frame_id`.")
    camera_axes: str = parameter(
        "optical",
        "The axes of that frame: `optical` is z forward and y down, `body` x forward and z up.",
        choices=("optical", "body"),
    )
    publish_odom: bool = parameter(
        True, "Publish odom -> base. When false, it is read from the robot's own odometry."
    )
    publish_map: bool = parameter(True, "Publish map -> odom.")
    map_lead: float = parameter(0.0, "How far map -> odom is stamped ahead.", "s", (0, 10))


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


@dataclass(frozen=True)
class PlayerSettings:
    """What the player plays."""

    input: str = parameter("", "A TUM folder, a bag, a folder of images or a video.")
    rate: float = parameter(
        0.0, "1 is real time. 0 goes at the pipeline's pace and drops no frame.", limits=(0, 1000)
    )
    max_frames: int = parameter(0, "Stop after so many frames; 0 plays all.", limits=(0, 2**31 - 1))
    calibration: str = parameter("", "A calibration YAML file, in place of the recording's own.")
    depth_scale: float = parameter(
        0.0, "Depth values in a metre; 0 takes the format's usual unit.", "1/m", (0, 1e6)
    )
    image_topic: str = parameter("", "The image topic, in a bag that has several.")
    depth_topic: str = parameter("", "The depth topic, in a bag that has several.")
    fps: float = parameter(
        0.0, "Frame rate of a recording without stamps; 0 takes the usual one.", "Hz", (0, 10000)
    )
    export: str = parameter("", "A folder under `map.folder` for the results, at the end.")
    statistics: str = parameter("", "A JSON file for the share of frames tracked and the latency.")


@dataclass(frozen=True)
class Settings(Config):
    """Every parameter of the nodes. All three declare all of them, so one file serves them."""

    input: InputSettings = field(default_factory=InputSettings)
    frames: FrameSettings = field(default_factory=FrameSettings)
    link: LinkSettings = field(default_factory=LinkSettings)
    map: MapSettings = field(default_factory=MapSettings)
    output: OutputSettings = field(default_factory=OutputSettings)
    player: PlayerSettings = field(default_factory=PlayerSettings)


def replay_values(rate: float) -> dict[str, Value]:
    """What the nodes need to hear the player, whatever a robot's parameter file says."""
    values: dict[str, Value] = {
        "player.rate": rate,
        # The player sends calibrated frames in metres, and pauses while the mapper works.
        "input.calibration": "",
        "input.rectified": False,
        "input.reliability": "reliable",
        "input.timeout": DAY,
        "input.depth_offset": 0.0,
        "input.depth_scale": 0.0,
        "frames.camera": "",
        "frames.camera_axes": "optical",
        "link.timeout": DAY,
        "map.localize_only": False,
    }
    if not rate:
        values["input.depth_wait"] = DAY
    return values
