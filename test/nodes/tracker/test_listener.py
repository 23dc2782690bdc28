"""A subscription that is made anew to fit its publishers."""

from dataclasses import replace

import pytest


class Hearing:
    """A listener to /camera_info that began before any publisher."""

    def __init__(self, rig, node):
        from rclpy.executors import SingleThreadedExecutor

        from simsync_ros.nodes.common.topics import CAMERA_INFO
        from simsync_ros.nodes.tracker.sensors.listener import Listener

        self.focal_lengths, self._rig = [], rig
        self.listener = Listener(node, CAMERA_INFO, lambda got: self.focal_lengths.append(got.k[0]))
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)

    def until(self, focal_length, meanwhile=lambda: None):
        def has_come():
            meanwhile()
            self._executor.spin_once(0.05)
            return focal_length in self.focal_lengths

        self._rig.until(has_come)


@pytest.fixture
def hearing(rig):
    node = rig.new_node("listener")
    yield Hearing(rig, node)
    node.destroy_node()
    node.context.shutdown()


def test_a_latched_publishers_old_calibrations_do_not_come_back(rig, footage, hearing):
    def calibrate(focal_length):
        rig.calibrate(replace(footage.camera, fx=focal_length))

    hearing.until(100.0, meanwhile=lambda: calibrate(100.0))
    calibrate(200.0)
    hearing.until(200.0)
    calibrate(300.0)  # not yet taken when the subscription is replaced
    hearing.focal_lengths.clear()
    hearing.listener.adapt()
    calibrate(400.0)
    hearing.until(400.0)
    assert hearing.focal_lengths == [300.0, 400.0]
