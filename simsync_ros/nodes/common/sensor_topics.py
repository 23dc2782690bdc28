"""The topics of the sensors beside the camera, for the tracker and the player."""

from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image, Imu

from simsync_ros.nodes.common.topics import Topic

DEPTH_INFO = Topic("depth_camera_info", CameraInfo, 10)
RIGHT_IMAGE = Topic("right/image", Image, 10)
RIGHT_INFO = Topic("right/camera_info", CameraInfo, 10)
MASK = Topic("mask", Image, 10)
IMU = Topic("imu", Imu, 2000)


def wheel_odometry(name: str) -> Topic:
    """The robot's own odometry, whose topic is a parameter."""
    return Topic(name, Odometry, 200)
