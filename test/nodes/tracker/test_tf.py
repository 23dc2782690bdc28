"""TF as a navigation stack needs it, on a robot whose camera shares the nodes' clock."""

import time

import numpy as np
import pytest

from simsync_ros.geometry import Sim3
from simsync_ros.nodes.tracker.last_pose import LastPose
from simsync_ros.sim.room import look

FOOTPRINT_FROM_BASE = Sim3(translation=np.array([0.05, 0, 0.1]))


def live(rig, frames):
    """Show frames that are stamped with the present."""
    for frame in frames:
        rig.stamp_ns = time.time_ns()
        rig.show(frame.image, frame.depth, stamp_ns=rig.stamp_ns, settle=True)
    return rig.stamp_ns


@pytest.fixture(scope="module")
def robot(make_rig, ros, footage, frames):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    with make_rig() as rig:
        static = rig.publisher("/tf_static", ros.TFMessage, ros.LATCHED, heard=False)
        static.publish(ros.transform("base_footprint", "base_link", FOOTPRINT_FROM_BASE))
        static.publish(ros.transform("base_link", "camera_optical", ros.BODY_FROM_OPTICAL))
        rig.poses = rig.record("/simsync/pose", PoseWithCovarianceStamped)
        rig.start_both(footage.camera)
        live(rig, frames[:16])
        yield rig


def test_odom_ends_at_the_top_of_the_static_chain(ros, robot):
    footprint = robot.until(lambda: robot.edges("odom", "base_footprint").get(robot.stamp_ns))
    assert ros.apart(footprint @ FOOTPRINT_FROM_BASE, robot.base_at(robot.stamp_ns)) < 1e-6
    assert not robot.edges("odom", "base_link") and "another node" not in robot.tracker.log


def test_the_pose_in_the_map_is_true_and_has_a_covariance(ros, robot, poses):
    robot.until(lambda: robot.poses and ros.stamp_of(robot.poses[-1]) == robot.stamp_ns)
    message, mount = robot.poses[-1], ros.BODY_FROM_OPTICAL
    truth = mount @ poses[0].inverse() @ poses[15] @ mount.inverse()
    assert message.header.frame_id == "map"
    assert ros.apart(ros.pose_of(message.pose.pose), truth) < 0.02
    variances = np.linalg.eigvalsh(message.pose.covariance.reshape(6, 6))
    assert variances.min() > 0 and variances.max() < 0.01


def test_the_correction_is_repeated_ahead_of_time_while_tracking_is_lost(ros, robot, frames):
    _, correction = robot.next_edge("map", "odom")
    dark = robot.show(frames[0].image * 0, frames[0].depth, stamp_ns=time.time_ns())
    assert dark.state == dark.LOST
    robot.complaint(robot.tracker, "map -> odom was last corrected", "only repeated")
    assert float(robot.values("tracker")["correction_age_seconds"]) > 1

    def is_ahead():
        asked_ns = time.time_ns()
        stamp_ns, repeated = robot.next_edge("map", "odom")
        assert ros.apart(repeated, correction) < 1e-6 and stamp_ns <= time.time_ns() + 0.5e9
        return stamp_ns > asked_ns + 0.4e9

    robot.until(is_ahead)
    stamps = list(robot.edges("map", "odom"))
    assert stamps == sorted(stamps)
    live(robot, frames[15:17])


@pytest.mark.parametrize(
    ("parent", "child", "cure"),
    [("odom", "base_footprint", "frames.publish_odom"), ("map", "odom", "frames.publish_map")],
)
def test_a_rival_for_either_edge_is_reported(ros, robot, parent, child, cure):
    def rival():
        edge = ros.transform(parent, child, Sim3(), robot.stamp_ns)
        robot.publisher("/tf", ros.TFMessage).publish(edge)

    robot.complaint(robot.tracker, f"publishes {parent} -> {child} too", cure, meanwhile=rival)


def test_an_initial_pose_restarts_the_search_only_if_it_is_news(ros, robot, frames):
    from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped

    hints = robot.record("/simsync/hint", PoseStamped, ros.LATCHED)
    publisher = robot.publisher("/initialpose", PoseWithCovarianceStamped)
    message = PoseWithCovarianceStamped(header=ros.header(0, "odom"))
    publisher.publish(message)
    robot.complaint(robot.tracker, "initial pose was refused", "'odom'")
    message.header.frame_id, message.pose.pose.position.x = "map", float("nan")
    publisher.publish(message)
    robot.complaint(robot.tracker, "initial pose was refused", "NaN")

    message.pose.pose = robot.poses[-1].pose.pose
    publisher.publish(message)
    robot.until(lambda: "agrees with the tracked one" in robot.tracker.log)
    assert "afresh" not in robot.tracker.log

    message.pose.pose.position.x += 1.1
    publisher.publish(message)
    robot.complaint(robot.tracker, "afresh", "an initial pose")
    stamp_ns = live(robot, frames[17:18])
    hint = robot.until(lambda: hints)[0]
    said = ros.pose_of(message.pose.pose) @ ros.BODY_FROM_OPTICAL
    assert ros.stamp_of(hint) == stamp_ns and ros.apart(ros.pose_of(hint.pose), said) < 1e-6


def test_odom_goes_on_after_the_tracker_is_killed(ros, robot, frames):
    before = robot.base_at(live(robot, frames[18:19]))
    assert ros.apart(before, Sim3()) > 0.3
    robot.crash(robot.tracker)
    robot.start("tracker", ros.QUICK)
    robot.until(lambda: robot.status().images == 0)
    robot.until(lambda: robot.publisher("/tf_static", ros.TFMessage).get_subscription_count())
    assert ros.apart(robot.base_at(live(robot, frames[18:19])), before) < 1e-6


def test_a_last_pose_that_is_old_damaged_or_anothers_is_not_taken(tmp_path):
    pose = Sim3(translation=np.array([1.0, 2, 3]))
    LastPose(tmp_path, "robot").note(100, pose)
    (path,) = tmp_path.iterdir()
    again = LastPose(tmp_path, "robot")
    assert np.array_equal(again.recall(110, 10).translation, pose.translation)
    assert again.recall(111, 10) is None and again.recall(99, 10) is None
    assert LastPose(tmp_path, "other").recall(110, 10) is None
    path.write_bytes(path.read_bytes()[:8] + bytes(56))
    assert again.recall(110, 10) is None


def test_a_mount_that_is_a_parameter_needs_no_tf(ros, rig, footage, frames, poses):
    mount = look((0.2, 0, 1.4), 10, -14)
    text = " ".join(map(str, [*mount.translation.tolist(), *mount.quaternion.tolist()]))
    rig.start("tracker", ros.QUICK | {"input.mount": text})
    rig.calibrate(footage.camera)
    base = rig.base_at(rig.play(frames[:6], settle=False)[-1])
    assert ros.apart(base, mount @ poses[0].inverse() @ poses[5] @ mount.inverse()) < 0.02
