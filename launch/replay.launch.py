"""Player, tracker and mapper on a recording. Ends when the results are written."""

import os

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from simsync_ros.nodes.common.input_settings import replay_values
from simsync_ros.nodes.common.launch_rules import new_map_name
from simsync_ros.nodes.launching import common_actions, node, scoped


def _nodes(context):
    given = context.launch_configurations
    values = {
        **replay_values(float(given["rate"])),
        "player.input": given["input"],
        "player.max_frames": int(given["max_frames"]),
        "player.start": float(given["start"]),
        "player.end": float(given["end"]),
        "player.calibration": given["calibration"],
        "player.odometry": given["odometry"],
        "input.odometry": "odom" if given["odometry"] else "",
        "player.gnss": given["gnss"],
        "input.gnss": "fix" if given["gnss"] else "",
        "player.export": ".",
        "map.folder": os.path.abspath(os.path.expanduser(given["out"])),
        "map.file": new_map_name(),
    }
    return [node(context, name, values, respawn=False) for name in ("tracker", "mapper", "player")]


def generate_launch_description():
    return scoped(
        *common_actions(),
        DeclareLaunchArgument("input", description="A dataset's folder, a bag or a video"),
        DeclareLaunchArgument("out", default_value="out", description="For the results"),
        DeclareLaunchArgument(
            "rate", default_value="0", description="1 is real time; 0 drops no frame"
        ),
        DeclareLaunchArgument("max_frames", default_value="0", description="0 plays all"),
        DeclareLaunchArgument("start", default_value="0", description="Seconds to leave out"),
        DeclareLaunchArgument("end", default_value="0", description="In seconds; 0 plays all"),
        DeclareLaunchArgument(
            "odometry", default_value="", description="A TUM trajectory, a bag's topic or `tf`"
        ),
        DeclareLaunchArgument("gnss", default_value="", description="A file, a topic or `auto`"),
        DeclareLaunchArgument("calibration", default_value="", description="A file, or `auto`"),
        OpaqueFunction(function=_nodes),
    )
