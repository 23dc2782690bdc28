"""Satellite fixes as messages."""

import numpy as np
from sensor_msgs.msg import NavSatFix, NavSatStatus

from simsync_ros.nodes.common.conversions import header
from simsync_ros.nodes.common.topics import Topic
from simsync_ros.vision.sensors import Fix


def fix_topic(name: str) -> Topic:
    """The receiver's topic, which is a parameter."""
    return Topic(name, NavSatFix, 100)


def fix_message(fix: Fix, offset_ns: int) -> NavSatFix:
    """With the stamp that it had before an offset was added."""
    message = NavSatFix(header=header(fix.stamp_ns - offset_ns, "gnss"))
    message.status.status = NavSatStatus.STATUS_FIX
    message.latitude, message.longitude, message.altitude = fix.place
    message.position_covariance = (
        np.diag([fix.horizontal, fix.horizontal, fix.vertical]).ravel() ** 2
    )
    message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_DIAGONAL_KNOWN
    return message
