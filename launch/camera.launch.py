"""Tracker and mapper on a live camera. A node that crashes is started again."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from simsync_ros.nodes.common.launch_rules import flag, map_file
from simsync_ros.nodes.launching import common_actions, declare, node, scoped


def _nodes(context):
    given = context.launch_configurations
    values = {
        "input.calibration": given["calibration"],
        "map.file": map_file(given),
        "map.localize_only": flag(given["localize_only"]),
        "frames.publish_odom": flag(given["publish_odom"]),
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
        "simsync_map": ("", "A map in map.folder to go on with; by default a new one"),
        "map": ("", "The same, but a YAML file is taken to be Nav2's and ignored"),
        "localize_only": ("", "true: never change that map"),
        "publish_odom": ("", "false: the robot publishes odom -> base_link itself"),
        "use_sim_time": ("", "true: follow /clock"),
    }
    return scoped(
        *declare(arguments),
        DeclareLaunchArgument(
            "only",
            default_value="",
            choices=["", "tracker", "mapper"],
            description="One node alone, for two hosts",
        ),
        *common_actions(),
        OpaqueFunction(function=_nodes),
    )
