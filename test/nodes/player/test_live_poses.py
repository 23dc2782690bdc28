import numpy as np

from simsync_ros.geometry import Sim3


def test_the_first_pose_of_a_stamp_is_kept_as_the_cameras(ros):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from simsync_ros.nodes.player.live_poses import LivePoses

    # The camera sits 0.5 m ahead of the base, which turns left on the spot by 90 degrees.
    live = LivePoses(Sim3(1.0, ros.BODY_FROM_OPTICAL.rotation, np.array([0.5, 0, 1])))
    message = PoseWithCovarianceStamped(header=ros.header(7))
    message.pose.pose.orientation.z = message.pose.pose.orientation.w = 0.5**0.5
    live.add(message)
    message.pose.pose.position.x = 9.0
    live.add(message)
    poses = live.trajectory()
    assert poses.stamps_ns.tolist() == [7]
    np.testing.assert_allclose(poses.positions, [[-0.5, 0, -0.5]], atol=1e-12)
    np.testing.assert_allclose(poses.rotations[0][:, 2], [-1, 0, 0], atol=1e-12)
