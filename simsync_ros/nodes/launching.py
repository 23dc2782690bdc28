"""What the launch files share. Only `ros2 launch` imports this."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    Shutdown,
    UnsetLaunchConfiguration,
)
from launch.launch_description import LaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.logging import get_logger
from launch_ros.actions import Node, PushRosNamespace
from launch_ros.parameter_descriptions import ParameterValue

from simsync_ros.installation import share_directory
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common.launch_rules import LAUNCH_PREFIX, Crashes, flag, map_file
from simsync_ros.nodes.common.processes import profile_environment

_PACKAGE = "simsync_ros"
_TOPICS = (
    *("image", "camera_info", "depth", "depth_camera_info"),
    *("right/image", "right/camera_info", "imu"),
)
_SAVING_SECONDS = "60"  # launch would otherwise kill a mapper that is still saving after 10


def scoped(*actions: Any) -> Any:
    """A launch description under the `namespace` argument, which leaves no trace in its includer.

    Launch arguments are global otherwise, and our defaults would become those of later files.
    """
    namespace = DeclareLaunchArgument(
        "namespace", default_value="", description="The namespace of nodes, topics and services"
    )
    enter = OpaqueFunction(function=_enter_namespace)
    return LaunchDescription([GroupAction([namespace, enter, *actions])])


def declare(arguments: Mapping[str, tuple[str, str]]) -> list[Any]:
    """Launch arguments from their names, defaults and descriptions."""
    return [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in arguments.items()
    ]


def common_actions(rviz_file: str = "simsync.rviz") -> list[Any]:
    """The arguments that `node` reads, and RViz."""
    arguments = {
        "depth": ("", "An ONNX depth network, `sensor` or `stereo`"),
        "mask": ("", "An image file whose black pixels are ignored"),
        "imu": ("", "true: use the IMU"),
        "mount": ("", "'x y z qx qy qz qw' of the optical frame on the base, in place of TF's"),
        "markers": ("", "A YAML file of printed markers"),
        "params": (str(share_directory() / "config" / "simsync.yaml"), "The parameter file"),
        "tf_topic": ("/tf", "`tf` keeps TF inside the namespace, as Nav2 does"),
        "rviz": ("false", "Start RViz"),
    }
    return [*declare(arguments), OpaqueFunction(function=_rviz, args=[rviz_file])]


def live_arguments() -> list[Any]:
    """The further arguments that `live_node` reads, and `only`."""
    arguments = {
        "image_topic": ("image", "Image or CompressedImage"),
        "camera_info_topic": ("camera_info", "CameraInfo"),
        "depth_topic": ("depth", "Depth, for depth:=sensor"),
        "depth_camera_info_topic": ("depth_camera_info", "By default found beside depth_topic"),
        "right_image_topic": ("right/image", "The right camera, for depth:=stereo"),
        "right_camera_info_topic": ("right/camera_info", "By default found beside its image"),
        "imu_topic": ("imu", "Imu, for imu:=true"),
        "odometry": ("", "The base's own odometry: its topic, or `tf`"),
        "gnss": ("", "A topic of NavSatFix"),
        "calibration": ("", "A calibration file in place of camera_info, or `auto`"),
        "simsync_map": ("", "A map in map.folder to go on with; by default a new one"),
        "map": ("", "The same, but a YAML file is taken to be Nav2's and ignored"),
        "localize_only": ("", "true: never change that map"),
        "publish_odom": ("", "false: the robot publishes odom -> base_link itself"),
        "use_sim_time": ("", "true: follow /clock"),
    }
    only = DeclareLaunchArgument(
        "only",
        default_value="",
        choices=["", "tracker", "mapper"],
        description="One kind of node alone, for several hosts",
    )
    return [*declare(arguments), only]


def live_node(context: Any, executable: str, more: Mapping[str, Any]) -> Any:
    """The tracker or the mapper on live sensors, with `more` parameters."""
    given = context.launch_configurations
    values = {
        "input.calibration": given["calibration"],
        "input.odometry": given["odometry"],
        "input.gnss": given["gnss"],
        "map.file": map_file(given),
        "map.localize_only": flag(given["localize_only"]),
        "frames.publish_odom": flag(given["publish_odom"]),
        "use_sim_time": flag(given["use_sim_time"]),
    }
    remappings = [(name, given[f"{name.replace('/', '_')}_topic"]) for name in _TOPICS]
    return node(context, executable, {**values, **more}, respawn=True, remappings=remappings)


def include(path: Path, values: Mapping[str, str], first: Sequence[Any] = ()) -> Any:
    """Another launch file, in a scope of its own that the actions in `first` prepare."""
    source = PythonLaunchDescriptionSource(str(path))
    included = IncludeLaunchDescription(source, launch_arguments=list(values.items()))
    return GroupAction([*first, included])


def without_our_arguments(*more: str) -> list[Any]:
    """Actions that hide them from a driver's launch file, which would warn of each."""
    ours = [*live_arguments(), *common_actions()]
    names = [action.name for action in ours if isinstance(action, DeclareLaunchArgument)]
    return [UnsetLaunchConfiguration(name) for name in ("namespace", *names, *more)]


def node(
    context: Any,
    executable: str,
    values: Mapping[str, Any],
    respawn: bool,
    remappings: Sequence[tuple[str, str]] = (),
) -> Any:
    """One of our nodes. `values` override the parameter file, but for those that are empty.

    The launch ends with the node. With `respawn` only a refusal to start or repeated crashes do.
    """
    crashes = Crashes()

    def on_exit(event: Any, context: Any) -> Any:
        if not respawn or context.is_shutdown:
            return Shutdown(reason=f"the {executable} has ended")
        if cause := crashes.reason_to_stop(event.returncode, time.monotonic()):
            get_logger(_PACKAGE).error(f"the {executable} {cause}; its last lines above say why")
            return Shutdown(reason=f"the {executable} {cause}")
        return None

    given = context.launch_configurations
    shared = {
        "depth.source": given["depth"],
        "input.mask": given["mask"],
        "input.imu": flag(given["imu"]),
        "input.mount": given["mount"],
        "world.markers": given["markers"],
    }
    overrides = {
        LAUNCH_PREFIX + name: ParameterValue(value, value_type=type(value))
        for name, value in {**shared, **values}.items()
        if value != ""
    }
    if not Path(given["params"]).is_file():  # launch would only warn, and go on with the defaults
        raise FileNotFoundError(f"there is no parameter file {given['params']}")
    return Node(
        package=_PACKAGE,
        executable=executable,
        parameters=[given["params"], *([overrides] if overrides else [])],
        remappings=[*remappings, *tf_remappings(given["tf_topic"])],
        additional_env=profile_environment(),
        output="screen",
        respawn=respawn,
        respawn_delay=1.0,
        on_exit=on_exit,
        sigterm_timeout=_SAVING_SECONDS,
    )


def tf_remappings(topic: str) -> list[tuple[str, str]]:
    """Both of TF's topics, under another name."""
    return [("/tf", topic), ("/tf_static", f"{topic}_static")]


def _enter_namespace(context: Any) -> list[Any]:
    """An includer such as Nav2's bringup both pushes its namespace and hands the argument on."""
    given = context.launch_configurations
    namespace = given["namespace"].strip("/")
    if not namespace or given.get("ros_namespace", "").endswith(f"/{namespace}"):
        return []
    return [PushRosNamespace(given["namespace"])]


def _rviz(context: Any, file: str) -> list[Any]:
    given = context.launch_configurations
    if given["rviz"].lower() not in ("true", "1"):
        return []
    config = share_directory() / "config" / file
    manager = read_mapping(config)["Visualization Manager"]
    entries = [*manager["Displays"], *manager["Tools"]]
    names = [entry["Topic"]["Value"] for entry in entries if "Topic" in entry]
    into_namespace = [(name, name.lstrip("/")) for name in names]
    return [
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(config)],
            parameters=[{"use_sim_time": given.get("use_sim_time", "").lower() == "true"}],
            remappings=[*into_namespace, *tf_remappings(given["tf_topic"])],
            additional_env=profile_environment(),
        )
    ]
