"""An initial pose decides between two places that look alike."""

import numpy as np

from simsync_ros import srv
from simsync_ros.sim.room import Footage, look, pinhole, room


def test_the_robot_is_placed_at_the_twin_that_the_user_names_and_stays_there(ros, rig):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    from simsync_ros.nodes.common.conversions import pose_message

    camera, scene = pinhole(320, 240), room(4, twin_pictures=True)
    turning = [look((np.cos(a), np.sin(a), 1.4), np.degrees(a)) for a in np.linspace(0, 3.5, 36)]
    map_from_world = ros.BODY_FROM_OPTICAL @ turning[0].inverse()
    said = rig.record("/simsync/pose", PoseWithCovarianceStamped)
    rig.start_both(camera)
    rig.play(Footage(scene, turning, camera))
    rig.settle()
    assert rig.call("save_map", srv.SaveMap, name="twins.db").success
    assert rig.call("load_map", srv.LoadMap, name="twins.db", localize_only=True).success
    rig.until(lambda: "another map" in rig.tracker.log)

    # The same pictures serve for both places, so nothing but the hint can tell them apart.
    sideways = [look((1.3, y, 1.4), 0) for y in np.linspace(-0.3, 0.3, 8)]
    frames = list(Footage(scene, sideways, camera))
    for side in (-1, 1):
        near = map_from_world @ look((0.9 * side, 0.2, 1.4), 15 if side > 0 else 195)
        base = near @ ros.BODY_FROM_OPTICAL.inverse()
        message = PoseWithCovarianceStamped(header=ros.header(0, "map"))
        message.pose.pose = pose_message(base.translation, base.quaternion)
        before = rig.tracker.log.count("initial pose")
        rig.publisher("/initialpose", PoseWithCovarianceStamped).publish(message)
        rig.until(lambda before=before: rig.tracker.log.count("initial pose") > before)
        stamps = rig.play(frames)
        rig.until(lambda stamps=stamps: ros.stamp_of(said[-1]) == stamps[-1])
        placed = [ros.pose_of(one.pose.pose) for one in said if ros.stamp_of(one) in stamps]
        assert len(placed) >= len(stamps) - 2
        assert all(side * (map_from_world.inverse() @ one).translation[0] > 1 for one in placed)

    # Carried into another room, it has no place in the map, and says so.
    rig.play(Footage(room(1), sideways, camera))
    rig.until(lambda: rig.status().state == rig.status().LOST)
    rig.complaint(rig.tracker, "the place in the map is lost")
    rig.values("tracker", lambda values: values["correction_age_seconds"] == "inf")
