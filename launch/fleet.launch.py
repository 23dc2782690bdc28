"""One mapper, and a tracker in each robot's namespace. A node that crashes is started again.

It also takes the arguments of camera.launch.py. Relative topics are each robot's own.
"""

from launch.actions import GroupAction, OpaqueFunction
from launch_ros.actions import PushRosNamespace

from simsync_ros.nodes.common.launch_rules import fleet_robots, tracker_values
from simsync_ros.nodes.launching import common_actions, declare, live_arguments, live_node, scoped


def _nodes(context):
    given, nodes = context.launch_configurations, []
    if given["only"] != "tracker":
        fleet = {
            "fleet.robots": fleet_robots(given),
            "fleet.localize_only": given["localizing"],
        }
        nodes.append(live_node(context, "mapper", fleet))
    for robot, values in tracker_values(given).items():
        nodes.append(GroupAction([PushRosNamespace(robot), live_node(context, "tracker", values)]))
    return nodes


def generate_launch_description():
    arguments = {
        "robots": ("", "Their namespaces; with `any`, or by default, the mapper also finds others"),
        "localizing": ("", "Those of them that use the map and never change it"),
        "prefix_frames": ("", "true: ROBOT/odom and ROBOT/base_link; by default if TF is shared"),
    }
    return scoped(
        *declare(arguments),
        *live_arguments(),
        *common_actions("fleet.rviz"),
        OpaqueFunction(function=_nodes),
    )
