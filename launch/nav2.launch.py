"""An example: Nav2 on our grid and TF, in place of its map server and AMCL.

Its commands reach `cmd_vel` through a gate, which stops the robot while the pose is unusable. It
also takes the arguments of camera.launch.py.
"""

import tempfile
from pathlib import Path

import yaml
from ament_index_python.packages import get_package_share_directory
from launch.actions import OpaqueFunction, RegisterEventHandler
from launch.event_handlers import OnShutdown
from launch_ros.actions import Node, SetRemap

from simsync_ros.installation import share_directory
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common import nav2
from simsync_ros.nodes.common.processes import profile_environment
from simsync_ros.nodes.launching import declare, include, scoped


def _stack(context):
    given = context.launch_configurations
    bringup = Path(get_package_share_directory("nav2_bringup"))
    # Nav2's own file names its plugins as the installed release spells them.
    defaults = read_mapping(bringup / "params" / "nav2_params.yaml")
    parameters, actions = given["nav2_params"], []
    if not parameters:
        values = nav2.parameters(defaults, given["depth"], given.get("ros_namespace", ""))
        with tempfile.NamedTemporaryFile("w", suffix=".yaml", delete=False) as file:
            yaml.safe_dump(values, file)
        parameters = file.name
        remove = OnShutdown(on_shutdown=lambda *_: Path(file.name).unlink(missing_ok=True))
        actions.append(RegisterEventHandler(remove))
    gate = Node(
        package="simsync_ros",
        executable="gate",
        parameters=[{"use_sim_time": given["use_sim_time"].lower() == "true"}],
        additional_env=profile_environment(),
        output="screen",
        respawn=True,
        respawn_delay=1.0,
    )
    return [
        *actions,
        gate,
        include(share_directory() / "launch" / "camera.launch.py", {"tf_topic": "tf"}),
        include(
            bringup / "launch" / "navigation_launch.py",
            {"params_file": parameters},
            first=[SetRemap(*rule) for rule in nav2.gate_remappings(defaults)],
        ),
    ]


def generate_launch_description():
    arguments = {
        "depth": ("sensor", "`sensor`, `stereo`, or an ONNX network of metric depth"),
        "nav2_params": ("", "Nav2's parameter file; by default its own, with config/nav2*.yaml"),
        "use_sim_time": ("false", "true: follow /clock"),
    }
    return scoped(*declare(arguments), OpaqueFunction(function=_stack))
