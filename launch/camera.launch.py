"""Tracker and mapper on a live camera. A node that crashes is started again."""

from launch.actions import OpaqueFunction

from simsync_ros.nodes.launching import common_actions, live_arguments, live_node, scoped


def _nodes(context):
    only = context.launch_configurations["only"]
    return [live_node(context, name, {}) for name in ("tracker", "mapper") if only in ("", name)]


def generate_launch_description():
    return scoped(*live_arguments(), *common_actions(), OpaqueFunction(function=_nodes))
