"""An example: a RealSense's driver, with tracker and mapper on its colour and depth.

It also takes the arguments of camera.launch.py, and the driver's.
"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import OpaqueFunction, SetEnvironmentVariable
from launch_ros.actions import Node

from simsync_ros.installation import share_directory
from simsync_ros.nodes.common.processes import profile_environment
from simsync_ros.nodes.launching import declare, include, scoped, without_our_arguments

_POSE_OPTIONS = ("--x", "--y", "--z", "--roll", "--pitch", "--yaw")


def _mount(pose, name):
    numbers = pose.split()
    if len(numbers) != len(_POSE_OPTIONS):
        raise ValueError(f"camera_pose must be 'x y z roll pitch yaw', got {pose!r}")
    options = [word for pair in zip(_POSE_OPTIONS, numbers, strict=True) for word in pair]
    return Node(
        package="tf2_ros",
        executable="static_transform_publisher",
        arguments=[*options, "--frame-id", "base_link", "--child-frame-id", f"{name}_link"],
    )


def _camera(context):
    given = context.launch_configurations
    driver = Path(get_package_share_directory("realsense2_camera"), "launch", "rs_launch.py")
    name = given["camera_name"]
    prefix = "/".join(filter(None, (given["camera_namespace"], name)))
    topics = {
        "image_topic": f"{prefix}/color/image_raw",
        "camera_info_topic": f"{prefix}/color/camera_info",
        "depth_topic": f"{prefix}/aligned_depth_to_color/image_raw",
    }
    return [
        *(SetEnvironmentVariable(*entry) for entry in profile_environment().items()),
        *([_mount(given["camera_pose"], name)] if given["camera_pose"] else []),
        include(
            driver,
            {"align_depth.enable": "true", "enable_sync": "true"},
            first=without_our_arguments("camera_pose"),
        ),
        include(share_directory() / "launch" / "camera.launch.py", {"depth": "sensor", **topics}),
    ]


def generate_launch_description():
    arguments = {
        "camera_pose": ("", "'x y z roll pitch yaw' on base_link, unless the robot's TF has it"),
        "camera_name": ("camera", "The driver's node name, and the prefix of its frames"),
        "camera_namespace": ("camera", "The driver's namespace"),
        "rgb_camera.color_profile": ("640x480x30", "Size and rate of the colour images"),
        "depth_module.depth_profile": ("640x480x30", "Size and rate of the depth images"),
    }
    return scoped(*declare(arguments), OpaqueFunction(function=_camera))
