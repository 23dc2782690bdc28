"""What the launch files share. Only `ros2 launch` imports this."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, SetEnvironmentVariable, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from simsync_ros.installation import share_directory
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common.processes import BAD_INPUT, profile_environment
from simsync_ros.parameters import flatten

_PACKAGE = "simsync_ros"
_SAVING_SECONDS = "60"  # launch would otherwise kill a mapper that is still saving after 10


def common_actions() -> list[Any]:
    """The shared arguments, the DDS profile unless the user has chosen one, and RViz."""
    config = share_directory() / "config"
    return [
        DeclareLaunchArgument(
            "depth", default_value="", description="An ONNX depth network, or `sensor`"
        ),
        DeclareLaunchArgument(
            "params", default_value=str(config / "simsync.yaml"), description="The parameter file"
        ),
        DeclareLaunchArgument("rviz", default_value="false", description="Start RViz"),
        *(SetEnvironmentVariable(*entry) for entry in profile_environment().items()),
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(config / "simsync.rviz")],
            condition=IfCondition(LaunchConfiguration("rviz")),
        ),
    ]


def node(
    context: Any, executable: str, values: Mapping[str, Any], respawn: bool, **options: Any
) -> Any:
    """One of our nodes. `values` override the parameter file, but for those that are empty.

    The launch ends with the node. With `respawn` only a refusal to start does that.
    """

    def on_exit(event: Any, _: Any) -> Any:
        ends = not respawn or event.returncode == BAD_INPUT
        return Shutdown(reason=f"the {executable} has ended") if ends else None

    given = context.launch_configurations
    overrides = {
        name: ParameterValue(value, value_type=type(value))
        for name, value in {"depth.source": given["depth"], **values}.items()
        if value != ""
    }
    if not Path(given["params"]).is_file():  # launch would only warn, and go on with the defaults
        raise FileNotFoundError(f"there is no parameter file {given['params']}")
    return Node(
        package=_PACKAGE,
        executable=executable,
        parameters=[given["params"], overrides],
        output="screen",
        respawn=respawn,
        respawn_delay=1.0,
        on_exit=on_exit,
        sigterm_timeout=_SAVING_SECONDS,
        **options,
    )


def flag(text: str) -> bool | str:
    """A launch argument as a truth value. Anything else stays text, for the node to refuse."""
    return {"true": True, "false": False}.get(text.lower(), text)


def names_a_map(parameter_file: str) -> bool:
    """Whether a parameter file sets `map.file`."""
    return any(name.endswith(".map.file") for name in flatten(read_mapping(parameter_file)))


def new_map_name() -> str:
    """A launch starts its own map, which a node that is respawned then finds again."""
    return time.strftime("map-%Y%m%d-%H%M%S.db")
