"""What the launch files decide, and how the nodes take it. `launch` itself has no wheel."""

import re
from pathlib import Path

import pytest
import surface

from simsync_ros.nodes.common.launch_rules import Crashes, fleet_robots, map_file
from simsync_ros.nodes.common.processes import profile_environment

ROOT = Path(__file__).parents[2]
DEFAULTS = str(ROOT / "config" / "simsync.yaml")


@pytest.mark.parametrize(
    ("ours", "shared", "expected"),
    [
        ("", "office.db", "office.db"),
        ("office.db", "/maps/depot.yaml", "office.db"),
        ("office.db", "other.db", "office.db"),
        ("", "/maps/depot.yaml", r"map-[\d-]+\.db"),
        ("", "", r"map-[\d-]+\.db"),
    ],
)
def test_nav2s_map_never_becomes_ours(ours, shared, expected):
    given = {"simsync_map": ours, "map": shared, "params": DEFAULTS}
    assert re.fullmatch(expected, map_file(given))


def test_a_map_in_the_parameter_file_is_left_to_it(tmp_path):
    path = tmp_path / "robot.yaml"
    path.write_text("simsync_mapper: {ros__parameters: {map: {file: hall.db}}}")
    assert map_file({"simsync_map": "", "map": "depot.yaml", "params": str(path)}) == ""


def test_a_fleet_is_open_unless_an_argument_or_the_parameter_file_names_its_robots(tmp_path):
    path = tmp_path / "base.yaml"
    path.write_text("simsync_mapper: {ros__parameters: {fleet: {robots: a b}}}")
    cases = ("", DEFAULTS), ("c", str(path)), ("", str(path))
    assert [fleet_robots({"robots": r, "params": p}) for r, p in cases] == ["any", "c", ""]


def test_a_node_is_restarted_after_rare_crashes_only():
    crashes = Crashes()
    assert not any(crashes.reason_to_stop(-9, 3600.0 * hour) for hour in range(10))
    reasons = [crashes.reason_to_stop(1, 1e5 + 5 * k) for k in range(4)]
    assert not any(reasons[:3]) and "4 times" in reasons[3]
    assert Crashes().reason_to_stop(2, 0.0) == "refused to start"


@pytest.mark.parametrize("named", ["", "fastdds.xml"])
def test_on_humble_no_profile_of_ours_opens_a_network_that_the_user_has_closed(named):
    def transports(**variables):
        variables["FASTRTPS_DEFAULT_PROFILES_FILE"] = named and str(ROOT / "config" / named)
        variables |= profile_environment(variables)
        path = next(filter(None, (v for k, v in variables.items() if k.endswith("PROFILES_FILE"))))
        return re.findall(r"<type>(\w+)</type>", Path(path).read_text())

    assert transports(ROS_DISTRO="humble", ROS_LOCALHOST_ONLY="1") == ["SHM"]
    assert transports(ROS_DISTRO="humble", ROS_LOCALHOST_ONLY="0") == ["SHM", "UDPv4"]


def test_a_profile_of_the_users_own_is_kept(tmp_path):
    (path := tmp_path / "fastdds.xml").write_text("<profiles/>")
    local = {"ROS_DISTRO": "humble", "ROS_LOCALHOST_ONLY": "1"}
    assert profile_environment(local | {"FASTRTPS_DEFAULT_PROFILES_FILE": str(path)}) == {}


def test_every_launch_argument_is_documented():
    pages = ("robot", "navigation", "fleets")
    text = "".join((ROOT / "docs" / f"{page}.md").read_text() for page in pages)
    names = {fact.split()[1].removesuffix(":=") for fact in surface.launch_arguments()}
    assert {name for name in names if f"`{name}`" not in text and f"{name}:=" not in text} == set()


def test_launch_arguments_win_over_every_section_of_the_parameter_file(rig, tmp_path):
    from rcl_interfaces.srv import GetParameters

    path = tmp_path / "robot.yaml"
    section = "{ros__parameters: {map: {file: file.db}, use_sim_time: false}}"
    path.write_text(f"simsync_mapper: {section}\n/simsync_mapper: {section}\n/**: {section}\n")
    launched = {"launch.map.file": "argument.db", "launch.use_sim_time": True}
    rig.start("mapper", launched, arguments=["--params-file", str(path)])
    names = ["map.file", "use_sim_time"]
    file, simulated = rig.call("/simsync_mapper/get_parameters", GetParameters, names=names).values
    assert (file.string_value, simulated.bool_value) == ("argument.db", True)
    rig.until(lambda: rig.node.count_subscribers("/clock"))


def test_nodes_in_a_namespace_map_and_leave_nothing_outside_it(ros, rig, footage, frames):
    from nav_msgs.msg import Path as PathMessage
    from sensor_msgs.msg import CameraInfo, Image

    arguments = ["-r", "__ns:=/fleet/one", "-r", "/tf:=tf", "-r", "/tf_static:=tf_static"]
    for node in ("mapper", "tracker"):
        rig.start(node, ros.QUICK, arguments=arguments)
    statuses = rig.record("/fleet/one/simsync/tracker_status", ros.msg.TrackerStatus)
    paths = rig.record("/fleet/one/simsync/path", PathMessage, ros.LATCHED)
    tf = rig.record("/fleet/one/tf", ros.TFMessage)
    info = rig.publisher("/fleet/one/camera_info", CameraInfo, ros.LATCHED)
    info.publish(ros.camera_info(footage.camera))
    for k, frame in enumerate(frames[:16], 1):
        pictures = {"depth": ros.image(frame.depth, "32FC1"), "image": ros.image(frame.image)}
        for name, picture in pictures.items():
            picture.header = ros.header(k * ros.FRAME_NS)
            rig.publisher(f"/fleet/one/{name}", Image).publish(picture)
        rig.until(lambda k=k: statuses and statuses[-1].images == k)
    rig.until(lambda: paths and tf and not statuses[-1].pending_keyframes)
    assert rig.call("/fleet/one/simsync/solve").success

    everywhere = {"/diagnostics", "/rosout", "/parameter_events"}
    for node in ("simsync_mapper", "simsync_tracker"):
        for listing in ("publisher", "subscriber", "service"):
            found = getattr(rig.node, f"get_{listing}_names_and_types_by_node")(node, "/fleet/one")
            assert {name for name, _ in found if not name.startswith("/fleet/one/")} <= everywhere
