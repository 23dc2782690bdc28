"""Small bags, written by rosbags."""

import numpy as np
from recordings import CAMERA, PERIOD_NS, START_NS, image
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

STAMPS = [START_NS + index * PERIOD_NS for index in range(6)]


class Bag:
    """Collects messages, and writes them in the order of their arrival."""

    def __init__(self, kind):
        self.kind, self.messages = kind, []
        self.store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
        if kind == "ros1":
            fields = "geometry_msgs/TransformStamped[] transforms"
            self.store.register(get_types_from_msg(fields, "tf2_msgs/msg/TFMessage"))

    def define(self, name, fields):
        self.store.register(get_types_from_msg(fields.replace(";", "\n"), name))

    def make(self, name, *values):
        return self.store.types[name.replace("/", "/msg/")](*values)

    def stamped(self, name, stamp, frame, *values):
        time = self.make("builtin_interfaces/Time", *divmod(stamp, 10**9))
        header = self.make("std_msgs/Header", *[0] * (self.kind == "ros1"), time, frame)
        return self.make(name, header, *values)

    def add(self, topic, name, stamp, *values, frame="optical", late=0):
        self.messages.append((stamp + late, topic, self.stamped(name, stamp, frame, *values)))

    def vector(self, values, name="Vector3"):
        return self.make(f"geometry_msgs/{name}", *map(float, values))

    def tf(self, parent, child, pose, topic="/tf_static", stamp=STAMPS[0]):
        parts = self.vector(pose.translation), self.vector(pose.quaternion, "Quaternion")
        transform = self.make("geometry_msgs/Transform", *parts)
        edge = self.stamped("geometry_msgs/TransformStamped", stamp, parent, child, transform)
        self.messages.append((stamp, topic, self.make("tf2_msgs/TFMessage", [edge])))

    def imu(self, topic, stamp, rates, accelerations, absent=(), frame="imu"):
        """Without an orientation, and without the fields in `absent`."""
        values = [self.vector((0, 0, 0, 0), "Quaternion"), -np.eye(1, 9)[0]]
        for name, vector in (("rates", rates), ("accelerations", accelerations)):
            values += [self.vector(vector), -np.eye(1, 9)[0] * (name in absent)]
        self.add(topic, "sensor_msgs/Imu", stamp, *values, frame=frame)

    def odometry(self, topic, stamp, pose, child="base_link"):
        """Without covariances."""
        parts = self.vector(pose.translation, "Point"), self.vector(pose.quaternion, "Quaternion")
        still = self.make("geometry_msgs/Twist", *[self.vector((0, 0, 0))] * 2)
        values = (
            self.make(
                "geometry_msgs/PoseWithCovariance",
                self.make("geometry_msgs/Pose", *parts),
                np.zeros(36),
            ),
            self.make("geometry_msgs/TwistWithCovariance", still, np.zeros(36)),
        )
        self.add(topic, "nav_msgs/Odometry", stamp, child, *values, frame="odom")

    def image(self, topic, stamp, pixels, encoding="rgb8", **more):
        data = np.frombuffer(pixels.tobytes(), np.uint8)
        values = (*pixels.shape[:2], encoding, 0, len(data) // len(pixels), data)
        self.add(topic, "sensor_msgs/Image", stamp, *values, **more)

    def info(self, topic, camera=CAMERA, baseline=0.0, rectified=None, **more):
        k, d = camera.matrix, np.array(camera.distortion or (0.0,) * 5)
        p = ((rectified or camera).matrix @ np.c_[np.eye(3), (-baseline, 0, 0)]).ravel()
        region = self.make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        values = (camera.height, camera.width, camera.model, d, k.ravel(), np.eye(3).ravel(), p)
        self.add(topic, "sensor_msgs/CameraInfo", STAMPS[2], *values, 0, 0, region, **more)

    def camera(self, name="/cam", camera=CAMERA, frame="optical", lag=0, first=0, **more):
        self.info(f"{name}/camera_info", camera, frame=frame, **more)
        for index, stamp in enumerate(STAMPS):
            self.image(f"{name}/image", stamp - lag, image(first + index), frame=frame)
        return self

    def write(self, path, compression=None, image_tail=b""):
        if self.kind == "ros1":
            path = path.with_suffix(".bag")
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
            writer.set_compression(rosbag1.Writer.CompressionFormat.BZ2)
        else:
            plugin = rosbag2.StoragePlugin[self.kind.upper()]
            writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
            serialize = self.store.serialize_cdr
            if compression:
                mode = rosbag2.CompressionMode[compression]
                writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        connections = {}
        with writer:
            for time, topic, message in sorted(self.messages, key=lambda entry: entry[0]):
                name = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, name, typestore=self.store)
                tail = image_tail * (name == "sensor_msgs/msg/Image")
                writer.write(connections[topic], time, bytes(serialize(message, name)) + tail)
        return path
