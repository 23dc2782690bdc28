"""Tracker and mapper on a live camera. A node that crashes is started again."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from launch import LaunchDescription
from simsync_ros.nodes.launching import common_actions, flag, names_a_map, new_map_name, node


def _nodes(context):
    given = context.launch_configurations
    values = {
        "input.calibration": given["calibration"],
        "map.file": given["map"] or ("" if names_a_map(given["params"]) else new_map_name()),
        "map.localize_only": flag(given["localize_only"]),
        "use_sim_time": flag(given["use_sim_time"]),
    }
    remappings = [(name, given[f"{name}_topic"]) for name in ("image", "camera_info", "depth")]
    return [
        node(context, name, values, respawn=True, remappings=remappings)
        for name in ("tracker", "mapper")
        if given["only"] in ("", name)
    ]


def generate_launch_description():
    arguments = {
        "image_topic": ("image", "Image or CompressedImage"),
        "camera_info_topic": ("camera_info", "CameraInfo"),
        "depth_topic": ("depth", "Depth registered to the image, for depth:=sensor"),
        "calibration": ("", "A calibration file, in place of camera_info"),
        "map": ("", "A map in map.folder to go on with; by default a new one"),
        "localize_only": ("", "true: never change that map"),
        "use_sim_time": ("", "true: follow /clock"),
    }
    return LaunchDescription(
        [
            *common_actions(),
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, (default, text) in arguments.items()
            ),
            DeclareLaunchArgument(
                "only",
                default_value="",
                choices=["", "tracker", "mapper"],
                description="One node alone, for two hosts",
            ),
            OpaqueFunction(function=_nodes),
        ]
    )
