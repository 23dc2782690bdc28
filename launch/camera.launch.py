"""Tracker and mapper on a live camera. A node that crashes is started again."""

from launch.actions import DeclareLaunchArgument, OpaqueFunction

from simsync_ros.nodes.common.launch_rules import flag, map_file
from simsync_ros.nodes.launching import common_actions, declare, node, scoped

_TOPICS = (
    *("image", "camera_info", "depth", "depth_camera_info"),
    *("right/image", "right/camera_info", "imu"),
)


def _nodes(context):
    given = context.launch_configurations
    values = {
        "input.calibration": given["calibration"],
        "input.odometry": given["odometry"],
        "map.file": map_file(given),
        "map.localize_only": flag(given["localize_only"]),
        "frames.publish_odom": flag(given["publish_odom"]),
        "use_sim_time": flag(given["use_sim_time"]),
    }
    remappings = [(name, given[f"{name.replace('/', '_')}_topic"]) for name in _TOPICS]
    return [
        node(context, name, values, respawn=True, remappings=remappings)
        for name in ("tracker", "mapper")
        if given["only"] in ("", name)
    ]


def generate_launch_description():
    arguments = {
        "image_topic": ("image", "Image or CompressedImage"),
        "camera_info_topic": ("camera_info", "CameraInfo"),
        "depth_topic": ("depth", "Depth, for depth:=sensor"),
        "depth_camera_info_topic": ("depth_camera_info", "By default found beside depth_topic"),
        "right_image_topic": ("right/image", "The right camera, for depth:=stereo"),
        "right_camera_info_topic": ("right/camera_info", "By default found beside its image"),
        "imu_topic": ("imu", "Imu, for imu:=true"),
        "odometry": ("", "The base's own odometry: its topic, or `tf`"),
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
