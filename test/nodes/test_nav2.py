"""What nav2.launch.py gives Nav2, and the gate between it and the base. Nav2 has no wheel."""

import math
import signal
from pathlib import Path

import pytest
import yaml

from simsync_ros.config import GridConfig
from simsync_ros.nodes.common import nav2
from simsync_ros.parameters import flatten

# The parts of Nav2's own parameters that matter here, in the shape that Kilted gives them.
COSTMAP = {
    "robot_radius": 0.22,
    "filters": ["keepout_filter"],
    "keepout_filter": {"enabled": "KEEPOUT_ZONE_ENABLED"},
}
WITH_SPEED_ZONES = COSTMAP | {"speed_filter": {"enabled": "SPEED_ZONE_ENABLED"}}
HUMBLE = {
    "local_costmap": {"local_costmap": {"ros__parameters": COSTMAP}},
    "global_costmap": {"global_costmap": {"ros__parameters": WITH_SPEED_ZONES}},
}
KILTED = HUMBLE | {"collision_monitor": {"ros__parameters": {"observation_sources": ["scan"]}}}


def costmaps(values):
    return [values[name][name]["ros__parameters"] for name in ("local_costmap", "global_costmap")]


def test_an_overlay_changes_and_removes_only_what_it_names():
    base = {"a": {"b": [1, 2], "c": 3, "f": 7}, "d": 4}
    changes = {"a": {"b": [5], "f": None}, "e": {"g": None, "h": 6}}
    assert nav2.overlaid(base, changes) == {"a": {"b": [5], "c": 3}, "d": 4, "e": {"h": 6}}


@pytest.mark.parametrize("depth", ["sensor", "metric.onnx"])
def test_costmaps_keep_no_placeholder_and_wait_for_the_robot_to_be_localised(ros, tmp_path, depth):
    import rclpy

    values = nav2.parameters(KILTED, depth, "")
    (path := tmp_path / "nav2.yaml").write_text(yaml.safe_dump(values))
    assert "ZONE_ENABLED" not in path.read_text()
    for costmap in costmaps(values):
        assert "filters" not in costmap and costmap["robot_radius"] == 0.22
        assert costmap["initial_transform_timeout"] > 86400
    context = rclpy.Context()  # ROS's parser takes neither aliases nor nulls
    context.init(["--ros-args", "--params-file", str(path)], initialize_logging=False)
    context.shutdown()


def test_measured_depth_feeds_both_costmaps_and_the_monitor_on_the_robots_own_topics(ros):
    from simsync_ros.nodes.common import topics

    values = nav2.parameters(KILTED, "stereo", "/one")
    for costmap in costmaps(values):
        layer = costmap["obstacle_layer"]
        sources = [layer[name] for name in layer["observation_sources"].split()]
        assert "obstacle_layer" in costmap["plugins"]
        assert [(s["topic"], s["marking"], s["clearing"]) for s in sources] == [
            (f"/one/{topics.OBSTACLES_ABOVE_FLOOR.name}", True, False),
            (f"/one/{topics.OBSTACLES.name}", False, True),
        ]
    assert "static_layer" not in costmaps(values)[0]["plugins"]
    monitor = values["collision_monitor"]["ros__parameters"]
    watched = [monitor[name]["topic"] for name in monitor["observation_sources"]]
    assert watched == [f"/one/{topics.OBSTACLES.name}"] and monitor["source_timeout"] <= 0.5


def test_live_depth_overrides_the_map_only_as_far_as_it_marks_and_can_see_a_low_obstacle():
    local, everywhere = (
        c["obstacle_layer"] for c in costmaps(nav2.parameters(KILTED, "sensor", ""))
    )
    assert everywhere.pop("combination_method") == 0  # or a moved crate blocks its old place too
    assert everywhere == local
    clearing = local["all_depth"]
    assert clearing["raytrace_max_range"] <= local["above_floor"]["obstacle_max_range"]
    height, lowest_ray = 0.4, 0.1 + math.radians(42) / 2  # the RealSense of the docs
    assert clearing["raytrace_min_range"] > (height - GridConfig().min_height) / math.tan(
        lowest_ray
    )


def test_the_controller_keeps_its_settings_but_turns_instead_of_reversing_blind():
    own = {"FollowPath": {"vx_min": -0.35, "vx_max": 0.5}}
    values = nav2.parameters({"controller_server": {"ros__parameters": own}}, "metric.onnx", "")
    controller = values["controller_server"]["ros__parameters"]
    assert controller["FollowPath"] == {"vx_min": 0.0, "vx_max": 0.5}
    assert controller["progress_checker"]["plugin"].endswith("::PoseProgressChecker")


def test_with_a_network_the_monitor_waits_for_no_cloud():
    values = flatten(nav2.parameters(KILTED, "metric.onnx", ""))
    assert "obstacles" not in str(values)
    assert values["collision_monitor.ros__parameters.scan.enabled"] is False


@pytest.mark.parametrize(
    ("defaults", "node", "own_rules", "topic", "expected"),
    [
        (KILTED, "collision_monitor", [], "cmd_vel", nav2.UNGATED),
        (KILTED, "docking_server", [], "cmd_vel", nav2.UNGATED),
        (KILTED, "behavior_server", ["cmd_vel:=cmd_vel_nav"], "cmd_vel", "cmd_vel_nav"),
        (KILTED, "velocity_smoother", [], "cmd_vel_smoothed", "cmd_vel_smoothed"),
        (HUMBLE, "behavior_server", [], "cmd_vel", nav2.UNGATED),
        (
            HUMBLE,
            "velocity_smoother",
            ["cmd_vel_smoothed:=cmd_vel"],
            "cmd_vel_smoothed",
            nav2.UNGATED,
        ),
        (HUMBLE, "velocity_smoother", ["cmd_vel:=cmd_vel_nav"], "cmd_vel", "cmd_vel_nav"),
    ],
)
def test_only_the_last_of_nav2s_nodes_send_to_the_gate(
    rig, defaults, node, own_rules, topic, expected
):
    """Launch puts our rules before those that Nav2's launch file gives each node."""
    import rclpy

    rules = [*map(":=".join, nav2.gate_remappings(defaults)), *own_rules]
    arguments = ["--ros-args", *(word for rule in rules for word in ("-r", rule))]
    named = rclpy.create_node(node, context=rig.node.context, namespace="one", cli_args=arguments)
    resolved = named.resolve_topic_name(topic)
    named.destroy_node()
    assert resolved == f"/one/{expected}"


@pytest.mark.parametrize("stamped", [False, True])
def test_the_robot_stands_while_the_pose_is_unusable_or_unheard_of_and_then_goes_on(
    ros, rig, stamped
):
    from geometry_msgs.msg import Twist, TwistStamped, Vector3

    ahead = Twist(linear=Vector3(x=0.5), angular=Vector3(z=0.1))
    kind = TwistStamped if stamped else Twist
    command = TwistStamped(header=ros.header(1, "base_link"), twist=ahead) if stamped else ahead
    local = Path(__file__).parents[2] / "config" / "fastdds_localhost.xml"
    gate = rig.start("gate", variables={"FASTDDS_DEFAULT_PROFILES_FILE": str(local)})
    heard = rig.record("/cmd_vel", kind)
    commands = rig.publisher(f"/{nav2.UNGATED}", kind)
    integrity = rig.publisher("/simsync/integrity", ros.msg.Integrity)

    def followed():
        return getattr(heard[-1], "twist", heard[-1]) if heard else None

    def until(expected, usable=None, commanding=True):
        def step():
            if usable is not None:
                integrity.publish(ros.msg.Integrity(usable=usable, reason="it is dark"))
            if commanding:
                commands.publish(command)
            return followed() == expected

        rig.until(step)

    until(Twist())
    assert all(getattr(one, "twist", one) == Twist() for one in heard)  # no tracker has spoken yet
    for usable, commanding in ((False, True), (False, False), (None, True), (None, False)):
        until(ahead, usable=True)
        until(Twist(), usable, commanding)
    assert "stopped: it is dark" in gate.log and "integrity is silent" in gate.log
    assert not stamped or heard[-1].header.frame_id == "base_link"
    until(ahead, usable=True)
    assert gate.end(signal.SIGTERM) == 0
    until(Twist(), commanding=False)
    assert "XMLPARSER" not in gate.log
