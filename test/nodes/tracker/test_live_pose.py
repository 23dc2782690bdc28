"""The topics that a controller steers by."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from driving import blinded
from rigs import IMU, STEREO_RIG, filmed, walk

from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override


def test_integrity_answers_every_image_and_goes_on_when_they_stop(ros, rig, footage, frames):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from simsync_ros import msg

    verdicts = rig.record("/simsync/integrity", msg.Integrity)
    poses = rig.record("/simsync/pose", PoseWithCovarianceStamped)
    rig.start_both(footage.camera)
    assert "no image" in rig.until(lambda: verdicts)[0].reason

    def verdict_on(stamp_ns):
        return rig.until(lambda: next((v for v in verdicts if ros.stamp_of(v) == stamp_ns), None))

    first, *_, last = stamps = rig.play(frames[:8])
    assert all(map(verdict_on, stamps)) and "has not placed" in verdict_on(first).reason
    rig.until(lambda: poses and ros.stamp_of(poses[-1]) == last)
    spread, verdict = poses[-1].pose.covariance.reshape(6, 6), verdict_on(last)
    assert verdict.usable and verdict.metric and verdict.header.frame_id == "map"
    assert np.isclose(verdict.position_bound, 3 * np.sqrt(np.trace(spread[:3, :3])))

    rig.until(lambda: "images have stopped" in verdicts[-1].reason and not verdicts[-1].usable)
    count = len(verdicts)
    rig.until(lambda: len(verdicts) > count + 2)
    dark = verdict_on(rig.play(blinded(frames[8:9], {0}))[0])
    assert not dark.usable and "lost" in dark.reason and dark.position_bound == np.inf
    assert verdict_on(rig.play(frames[9:10])[0]).usable


def test_with_an_imu_odom_is_level_at_its_rate_and_goes_on_in_the_dark(ros, rig):
    from nav_msgs.msg import Odometry

    from simsync_ros.nodes.player.outlets import Outlets

    footage = filmed(walk(22, 0.1), sensors := replace(STEREO_RIG, imu=IMU))
    parameters = {"depth.source": "stereo", "input.imu": True, "input.sensor_wait": 200.0}
    fast = rig.record("/simsync/fast_odometry", Odometry)
    rig.start("tracker", parameters)
    settings = override(Settings(), parameters)
    outlets = Outlets(
        SimpleNamespace(settings=settings, create_publisher=rig.node.create_publisher), sensors
    )
    rig.until(lambda: all(publisher.get_subscription_count() for publisher in outlets.awaited))
    rig.until(lambda: rig.node.count_subscribers("/camera_info") and rig.status())
    for frame in blinded(footage, range(14, 19)):
        outlets.publish_beside(frame)
        outlets.publish_image(frame)
        rig.until(lambda frame=frame: ros.stamp_of(rig.status()) == frame.stamp_ns)

    truth, mount = footage.footage.ground_truth, ros.BODY_FROM_OPTICAL.inverse()
    rig.base_at(truth.stamps_ns[-1])
    slow = rig.heard["/simsync/odometry"]
    assert (
        list(map(ros.stamp_of, slow)) == truth.stamps_ns[-len(slow) :].tolist() and len(slow) > 12
    )
    rig.until(lambda: fast and ros.stamp_of(fast[-1]) >= truth.stamps_ns[-2])
    stamps_ns = np.array(list(map(ros.stamp_of, fast)))
    assert np.median(np.diff(stamps_ns)) == 5e6 and set(stamps_ns[:-20]) <= set(
        rig.edges("odom", "base_link")
    )

    def base(k):
        return Sim3(1.0, truth.rotations[k], truth.positions[k]) @ mount

    start = ros.pose_of(slow[0].pose.pose)
    # The base starts about 14 degrees nose down, which odom must show.
    assert np.degrees(np.arccos(start.rotation[2] @ base(-len(slow)).rotation[2])) < 2
    for k in (15, 18, 20):
        (message,) = (one for one in fast if ros.stamp_of(one) == truth.stamps_ns[k])
        way = start.inverse() @ ros.pose_of(message.pose.pose)
        assert ros.apart(way, base(-len(slow)).inverse() @ base(k)) < 0.05
