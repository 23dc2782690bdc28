"""What tracker and mapper publish, in which frames and at which times."""

import time

import numpy as np
import pytest

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation

PLAYED = 36


@pytest.fixture(scope="module")
def plain(make_rig, ros, footage, frames):
    """A camera that TF does not know."""
    with make_rig() as rig:
        rig.start_both(footage.camera)
        rig.stamps = rig.play(frames[:1])
        time.sleep(ros.QUICK["input.timeout"])  # a missing mount is reported only after this
        rig.stamps += rig.play(frames[1:PLAYED])
        rig.path = rig.solved_path()
        yield rig


def test_odometry_has_x_forward_and_z_up_without_a_mount(ros, plain, poses):
    mount = ros.BODY_FROM_OPTICAL
    for stamp_ns, pose in zip(plain.stamps, poses, strict=False):
        truth = mount @ poses[0].inverse() @ pose @ mount.inverse()
        assert ros.apart(plain.base_at(stamp_ns), truth) < 0.02
    message = plain.heard["/simsync/odometry"][20]
    assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_link")
    plain.complaint(
        plain.tracker, "TF has no base_link -> camera_optical", "level ahead", level=ros.WARN
    )


def test_twist_is_the_velocity_in_the_base_frame(ros, plain, poses):
    twist = plain.heard["/simsync/odometry"][20].twist.twist
    mount = ros.BODY_FROM_OPTICAL
    step = mount @ poses[19].inverse() @ poses[20] @ mount.inverse()
    linear = np.array([twist.linear.x, twist.linear.y, twist.linear.z]) / 30
    angular = np.array([twist.angular.x, twist.angular.y, twist.angular.z]) / 30
    assert ros.apart(Sim3(1.0, exp_rotation(angular), linear), step) < 0.1 * ros.apart(Sim3(), step)


def test_tf_agrees_with_odometry_and_path(ros, plain):
    bases, corrections = plain.edges("odom", "base_link"), plain.edges("map", "odom")
    assert all(ros.apart(bases[stamp], plain.base_at(stamp)) < 1e-6 for stamp in plain.stamps)
    assert set(plain.stamps[1:]) <= set(corrections)
    assert plain.path.header.frame_id == "map" and len(plain.path.poses) >= 3
    for keyframe in plain.path.poses[1:]:
        stamp = ros.stamp_of(keyframe)
        assert ros.apart(corrections[stamp] @ bases[stamp], ros.pose_of(keyframe.pose)) < 0.01


def test_the_cloud_has_the_rooms_shape_and_colours(ros, plain, footage, frames):
    points, colors = ros.points_of(plain.until(lambda: plain.last("/simsync/cloud")))
    seen = ros.BODY_FROM_OPTICAL.inverse().apply(points)
    x, y = footage.camera.project(seen).round().astype(int).T
    visible = (seen[:, 2] > 0) & (x >= 0) & (x < 320) & (y >= 0) & (y < 240)
    assert visible.sum() > 1000
    x, y = x[visible], y[visible]
    assert np.median(abs(seen[visible, 2] - frames[0].depth[y, x])) < 0.03
    expected = frames[0].image[y, x].astype(float)
    error, swapped = (abs(colors[visible][:, ::way] - expected).mean() for way in (1, -1))
    assert error < 0.6 * swapped


def test_a_certificate_is_stamped_like_its_path(ros, plain):
    def of_path():
        certificates = plain.heard["/simsync/certificate"]
        return [one for one in certificates if one.header == plain.path.header]

    certificate = plain.until(of_path)[0]
    assert certificate.certified and certificate.metric and certificate.suboptimality <= 1e-6
    assert certificate.lower_bound == pytest.approx(certificate.cost, rel=1e-5)


def test_the_quality_is_stamped_like_its_path(plain):
    def of_path():
        return [one for one in plain.heard["/simsync/quality"] if one.header == plain.path.header]

    quality = plain.until(of_path)[0]
    assert quality.trusted and quality.metric and not quality.reasons
    assert plain.values("mapper")["trusted"] == "true"


def test_covariances_are_each_frames_own_and_the_poses_grows(plain):
    odometry = plain.heard["/simsync/odometry"][1:PLAYED]
    twists = np.array([one.twist.covariance.reshape(6, 6) for one in odometry])
    assert np.linalg.eigvalsh(twists).min() > 0 and len(set(twists[:, 0, 0])) > PLAYED // 2
    turning = [np.trace(one.pose.covariance.reshape(6, 6)[3:, 3:]) for one in odometry]
    assert turning[-1] > 2 * turning[len(turning) // 4] > 0


def test_a_late_subscriber_gets_the_graph_and_the_verdict(ros, plain):
    from visualization_msgs.msg import MarkerArray

    late = []
    plain.node.create_subscription(MarkerArray, "/simsync/graph", late.append, ros.LATCHED)
    markers = {marker.ns: marker for marker in plain.until(lambda: late)[0].markers}
    assert set(markers) == {"frusta", "edges", "loops", "doubtful", "certificate"}
    assert markers["certificate"].text.split()[0::2] == ["certified", "scale=metric"]
    assert markers["certificate"].text.split()[-1] == "trusted" and not markers["doubtful"].points
    apexes = markers["frusta"].points[::16]
    assert apexes == [keyframe.pose.position for keyframe in plain.path.poses]
    assert markers["edges"].points and all(end in apexes for end in markers["edges"].points)


def test_diagnostics_give_state_rates_and_the_certificate(plain):
    tracker, mapper = plain.values("tracker"), plain.values("mapper")
    assert (tracker["state"], tracker["metric"], tracker["dropped"]) == ("tracking", "true", "0")
    assert int(tracker["tracked"]) == PLAYED and int(tracker["inliers"]) > 50
    assert any(float(values["tracked_rate"]) > 0 for _, _, values in plain.statuses("tracker"))
    assert float(mapper["suboptimality"]) <= 1e-6 and float(mapper["solve_seconds"]) > 0
    assert plain.statuses("mapper")[-1][:2] == (b"\x00", "certified")


def test_without_a_mount_one_line_says_why_there_is_no_grid(plain):
    assert "up is unknown" in plain.values("mapper")["grid"]
    assert plain.mapper.log.count("no occupancy grid: up is unknown") == 1


def test_parameters_can_be_read_and_not_changed(plain):
    from rcl_interfaces.srv import GetParameters, SetParameters
    from rclpy.parameter import Parameter

    answer = plain.call("/simsync_tracker/get_parameters", GetParameters, names=["input.timeout"])
    assert answer.values[0].double_value == 1.0
    change = Parameter("input.timeout", value=2.0).to_parameter_msg()
    answer = plain.call("/simsync_tracker/set_parameters", SetParameters, parameters=[change])
    assert not answer.results[0].successful


def test_stale_stamps_are_skipped_and_a_looping_bag_goes_on(ros, plain, frames):
    rig, frame, odometry = plain, frames[PLAYED], plain.heard["/simsync/odometry"]
    rig.base_at(rig.stamp_ns)
    count = len(odometry)
    for stamp_ns in (rig.stamp_ns, rig.stamp_ns - 1, 0):
        rig.show(frame.image, frame.depth, stamp_ns=stamp_ns)
    rig.complaint(rig.tracker, "repeated or out-of-order")
    before = rig.base_at(rig.play([frame])[0])
    assert len(odometry) == count + 1 and "afresh" not in rig.tracker.log

    rig.heard["/tf"].clear()
    for stamp_ns, frame in zip(rig.stamps[:24], frames, strict=False):
        rig.show(frame.image, frame.depth, stamp_ns=stamp_ns, settle=True)
    rig.complaint(rig.tracker, "time jumped back")
    last = rig.stamps[23]
    correction = rig.until(lambda: rig.edges("map", "odom").get(last))
    assert ros.apart(ros.pose_of(odometry[count + 1].pose.pose), before) < 1e-6
    first_pass = ros.pose_of(odometry[23].pose.pose)
    assert ros.apart(correction @ rig.edges("odom", "base_link")[last], first_pass) < 0.02


def test_darkness_loses_tracking_and_publishes_no_pose(ros, plain, frames):
    rig = plain
    dark = rig.show(frames[0].image * 0, frames[0].depth)
    assert dark.state == dark.LOST
    rig.complaint(rig.tracker, "tracking is lost")
    rig.base_at(rig.play(frames[23:25])[-1])
    assert ros.stamp_of(dark) not in map(ros.stamp_of, rig.heard["/simsync/odometry"])


def test_a_robot_with_its_own_tree_odometry_and_clock(ros, rig, footage, frames, poses):
    from rosgraph_msgs.msg import Clock

    # The base is level, on the floor, and behind the camera, which looks down a little.
    forward = poses[0].rotation[:, 2]
    turn = exp_rotation(np.array([0, 0, np.arctan2(forward[1], forward[0])]))
    world_from_base = Sim3(1.0, turn, (poses[0].translation - 0.3 * forward) * (1, 1, 0))
    base_from_camera = world_from_base.inverse() @ poses[0]
    base_from_head = Sim3(1.0, exp_rotation(np.array([0.1, 0.2, 0.3])), np.array([0.1, 0, 1]))
    static = rig.publisher("/tf_static", ros.TFMessage, ros.LATCHED, heard=False)
    static.publish(ros.transform("/chassis", "/head", base_from_head))
    head_from_camera = base_from_head.inverse() @ base_from_camera
    static.publish(ros.transform("head", "camera_optical", head_from_camera))
    parameters = {"frames.base": "/chassis", "frames.publish_odom": False, "use_sim_time": True}
    rig.start_both(footage.camera, parameters)
    rig.complaint(rig.tracker, "/clock", meanwhile=lambda: rig.play(frames[:1]))
    rig.complaint(rig.tracker, "TF has no odom -> chassis", meanwhile=lambda: rig.play(frames[:1]))
    assert not rig.heard["/tf"]

    start = world_from_base.inverse()
    truths = [start @ pose @ base_from_camera.inverse() for pose in poses[:PLAYED]]
    stamps = [rig.stamp_ns + (k + 1) * ros.FRAME_NS for k in range(PLAYED)]
    wheels = [Sim3(translation=np.array([5 + 0.01 * k, 0, 0])) for k in range(PLAYED)]
    for stamp_ns, wheel in zip(stamps[::2], wheels[::2], strict=True):  # at half the camera's rate
        rig.publisher("/tf", ros.TFMessage).publish(
            ros.transform("odom", "chassis", wheel, stamp_ns)
        )
    clock = rig.publisher("/clock", Clock)
    corrections = {}
    for k, frame in enumerate(frames[:PLAYED]):
        clock.publish(Clock(clock=ros.header(rig.stamp_ns).stamp))
        rig.play([frame])
        if k >= PLAYED // 2:
            corrections[k] = rig.next_edge("map", "odom")[1]
    path = rig.solved_path()

    assert max(rig.edges("map", "odom")) - stamps[-2] == pytest.approx(0.5e9, abs=100)
    for k in range(PLAYED // 2, PLAYED - 1):
        assert ros.apart(corrections[k] @ wheels[k], truths[k]) < 0.02
    assert len(rig.edges("odom", "chassis")) == PLAYED // 2
    assert stamps[0] < ros.stamp_of(path) < stamps[-1]
    heights = ros.points_of(rig.until(lambda: rig.last("/simsync/cloud")))[0][:, 2]
    assert np.percentile(heights, 0.5) > -0.05 and np.mean(abs(heights) < 0.03) > 0.05

    rig.tracker.end()
    parameters = {"frames.base": "chassis", "frames.camera": "head", "frames.publish_map": False}
    tracker = rig.start("tracker", ros.QUICK | parameters)
    rig.until(lambda: rig.status().images == 0)
    rig.heard["/tf"].clear()

    def rival():
        rig.play(frames[PLAYED : PLAYED + 1])
        rig.publisher("/tf", ros.TFMessage).publish(ros.transform("odom", "chassis", Sim3(), 1))

    rig.complaint(tracker, "another node publishes odom -> chassis", meanwhile=rival)
    rig.complaint(tracker, "faces the ceiling", "frames.camera_axes", meanwhile=rival)
    rig.values("tracker", lambda values: values["in_map"] == "true")
    assert len(rig.edges("odom", "chassis")) > 1 and not rig.edges("map", "odom")
