"""An ordinary rclpy client that plays the camera, starts nodes and records what they say.

It names topics and builds messages itself, as a user's program would.
"""

import array
import itertools
import os
import pathlib
import re
import signal
import subprocess
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from simsync_ros import msg
from simsync_ros.geometry import Sim3
from simsync_ros.nodes.common import processes

from tf2_msgs.msg import TFMessage  # isort: skip (simsync_ros.nodes offers it where ROS does not)

PATIENCE = 240  # a limit on hangs, far above what a loaded machine needs
FRAME_NS = 33_333_333
RELIABLE = QoSProfile(depth=1000)
BEST_EFFORT = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
WARN, ERROR = b"\x01", b"\x02"
BODY_FROM_OPTICAL = Sim3(1.0, np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
QUICK = {"input.depth_wait": 200.0, "input.timeout": 1.0, "link.timeout": 1.0, "output.period": 0.2}

_RECORDED = {
    "/simsync/odometry": (Odometry, RELIABLE),
    "/simsync/tracker_status": (msg.TrackerStatus, RELIABLE),
    "/simsync/path": (Path, LATCHED),
    "/simsync/cloud": (PointCloud2, LATCHED),
    "/simsync/graph": (MarkerArray, LATCHED),
    "/simsync/certificate": (msg.Certificate, LATCHED),
    "/simsync/quality": (msg.Quality, LATCHED),
    "/diagnostics": (DiagnosticArray, RELIABLE),
    "/tf": (TFMessage, RELIABLE),
}
_ROBOTS_OWN = (
    *("/image", "/depth", "/camera_info", "/initialpose", "/map", "/simsync/keyframe"),
    *(topic for topic in _RECORDED if topic.startswith("/simsync")),
)
# Each of pytest's two workers has its own half of the domains.
_FIRST_DOMAIN = 20 + 40 * (os.environ.get("PYTEST_XDIST_WORKER") == "gw1")
_domains = (_FIRST_DOMAIN + number % 40 for number in itertools.count(os.getpid()))


def client_profile(folder):
    """The variables for the nodes' DDS profile, but with an announcement every 0.2 s.

    Nodes that start together often find a client only at its next announcement, and the usual
    3 s outlast a short replay. Fast DDS reads a profile once, for a process's first participant.
    """
    variables = processes.profile_environment({})
    usual = pathlib.Path(next(iter(variables.values()))).read_text()
    period = "<leaseAnnouncement><sec>0</sec><nanosec>200000000</nanosec></leaseAnnouncement>"
    discovery = f"<builtin><discovery_config>{period}</discovery_config></builtin>"
    (path := folder / "client_dds.xml").write_text(usual.replace("<rtps>", f"<rtps>{discovery}"))
    return dict.fromkeys(variables, str(path))


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def header(stamp_ns, frame="/camera_optical"):
    return Header(stamp=Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9), frame_id=frame)


def image(pixels, encoding="rgb8", padding=0):
    rows = np.frombuffer(pixels.tobytes(), np.uint8).reshape(len(pixels), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    return Image(
        height=pixels.shape[0],
        width=pixels.shape[1],
        encoding=encoding,
        is_bigendian=int(pixels.dtype.byteorder == ">"),
        step=rows.shape[1],
        data=array.array("B", rows.tobytes()),
    )


def camera_info(camera):
    return CameraInfo(
        width=camera.width,
        height=camera.height,
        k=camera.matrix.ravel(),
        d=[float(value) for value in camera.distortion],
        distortion_model=camera.model,
    )


def transform(parent, child, pose, stamp_ns=0):
    message = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
    shift, turn = message.transform.translation, message.transform.rotation
    shift.x, shift.y, shift.z = pose.translation.tolist()
    turn.x, turn.y, turn.z, turn.w = pose.quaternion.tolist()
    return TFMessage(transforms=[message])


def pose_of(message):
    """Of a Pose or a Transform."""
    is_pose = hasattr(message, "position")
    shift = message.position if is_pose else message.translation
    turn = message.orientation if is_pose else message.rotation
    return Sim3.from_quaternion([turn.x, turn.y, turn.z, turn.w], [shift.x, shift.y, shift.z])


def apart(pose, other):
    """Metres plus radians between two poses."""
    difference = pose.inverse() @ other
    angle = 2 * np.arccos(min(difference.quaternion[3], 1))
    return np.linalg.norm(difference.translation) + angle


def points_of(cloud):
    """Positions and RGB colours."""
    offsets = {field.name: field.offset for field in cloud.fields}
    rows = np.frombuffer(cloud.data, np.uint8).reshape(cloud.width, cloud.point_step)
    x, y, z, rgb = (rows[:, offsets[key] : offsets[key] + 4].copy() for key in [*"xyz", "rgb"])
    return np.hstack([x, y, z]).view("<f4"), rgb[:, 2::-1]


class Process:
    """A child with its output in a file."""

    def __init__(self, command, variables, log):
        self._log = log
        with log.open("w") as output:
            self.child = processes.start(
                command, variables, stdout=output, stderr=subprocess.STDOUT
            )

    @property
    def log(self):
        return self._log.read_text()

    def end(self, number=signal.SIGINT):
        self.child.send_signal(number)
        return self.wait()

    def wait(self, patience=PATIENCE):
        return self.child.wait(patience)


class Rig:
    """With a `robot`, its nodes and its own topics are in that namespace."""

    def __init__(self, folder, variables=None, robot=""):
        self.folder, self.robot = folder, robot
        self.heard = defaultdict(list)
        self.stamp_ns = 1_700_000_000 * 10**9
        self.variables = processes.local_environment() | {
            "ROS_DOMAIN_ID": str(next(_domains)),
            "ROS_HOME": str(folder / "ros"),
            **(variables or {}),
        }
        self._processes, self._publishers, self._clients = [], {}, {}
        self._leftovers = []
        self.node = self.new_node("user")
        for topic, (kind, qos) in _RECORDED.items():
            self.record(topic, kind, qos)
        self._executor = SingleThreadedExecutor(context=self.node.context)
        self._executor.add_node(self.node)
        self._closing = False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def close(self):
        for process in self._processes:
            process.child.send_signal(signal.SIGCONT)
            process.child.terminate()
        for process in self._processes:
            processes.stop(process.child, 30)
            print(f"--- {' '.join(process.child.args[:6])}\n{process.log}")
        self._closing = True
        self._thread.join()
        self.node.destroy_node()
        self.node.context.shutdown()
        for path in self._leftovers:
            pathlib.Path(path).unlink(missing_ok=True)

    def kill(self, pid):
        """SIGKILL. Fast DDS then leaves its shared memory behind, so note that for `close`."""
        for descriptor in pathlib.Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                target = os.readlink(descriptor)
                if re.fullmatch(r"/dev/shm/fast(dds|rtps)_[0-9a-f]{16}_el", target):
                    self._leftovers += [target, target.removesuffix("_el")]
        os.kill(pid, signal.SIGKILL)

    def crash(self, process):
        self.kill(process.child.pid)
        process.wait()

    def run(self, command, variables=None):
        log = self.folder / f"{len(self._processes)}.log"
        self._processes.append(Process(command, self.variables | (variables or {}), log))
        return self._processes[-1]

    def start(self, node, parameters=None, *, arguments=(), prefix=(), variables=None):
        defaults = {"depth.source": "sensor", "map.folder": str(self.folder / "maps")}
        path = self.folder / f"{len(self._processes)}.yaml"
        arguments = [*arguments, *(("-r", f"__ns:=/{self.robot}") if self.robot else ())]
        processes.write_parameters(path, defaults | (parameters or {}))
        return self.run([*prefix, *processes.node_command(node, path, arguments)], variables)

    def start_both(self, camera, parameters=None):
        """A tracker and a mapper, ready for frames with depth."""
        parameters = QUICK | (parameters or {})
        self.mapper = self.start("mapper", parameters)
        self.tracker = self.start("tracker", parameters)
        self.calibrate(camera)

    def solved_path(self):
        """The path that is published when the mapper is told to solve."""
        self.settle()
        before = self.last("/simsync/path")
        assert self.call("solve").success
        stamp_ns = stamp_of(before) if before else -1
        keyframes = self.values("mapper")["keyframes"]
        self.until(lambda: (path := self.last("/simsync/path")) and stamp_of(path) != stamp_ns)
        self.until(lambda: len(self.last("/simsync/path").poses) == int(keyframes))
        return self.last("/simsync/path")

    def new_node(self, name):
        """One with a participant of its own, which the caller shuts down."""
        context, rules = rclpy.Context(), ["--ros-args"]
        for topic in _ROBOTS_OWN if self.robot else ():
            rules += ["-r", f"{topic}:=/{self.robot}{topic}"]
        with mock.patch.dict(os.environ, self.variables | client_profile(self.folder)):
            context.init(args=[], initialize_logging=False)
            return rclpy.create_node(name, context=context, enable_rosout=False, cli_args=rules)

    def record(self, topic, kind, qos=RELIABLE):
        self.node.create_subscription(kind, topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def last(self, topic):
        return self.heard[topic][-1] if self.heard[topic] else None

    def until(self, condition, patience=PATIENCE):
        """The condition's first true value."""
        deadline = time.monotonic() + patience
        while not (value := condition()):
            assert not any("Traceback" in process.log for process in self._processes), self._logs()
            assert time.monotonic() < deadline, f"waited in vain\n{self._logs()}"
            time.sleep(0.01)
        return value

    def statuses(self, node, since=0):
        """Level, message and values of each diagnostic from the tracker or the mapper."""
        return [
            (status.level, status.message, {pair.key: pair.value for pair in status.values})
            for message in self.heard["/diagnostics"][since:]
            for status in message.status
            if status.name.startswith(f"simsync_{node}")
        ]

    def values(self, node, condition=lambda values: True):
        """Those of the next diagnostic that meets the condition."""
        since = len(self.heard["/diagnostics"])
        self.until(lambda: any(condition(entry[2]) for entry in self.statuses(node, since)))
        return next(entry[2] for entry in self.statuses(node, since) if condition(entry[2]))

    def complaint(self, process, *words, level=WARN, meanwhile=lambda: None):
        """Wait until one log line and one diagnostic each hold all the words."""

        def says(text):
            return all(word in text for word in words)

        def both():
            meanwhile()
            statuses = self.statuses("")
            return any(map(says, process.log.splitlines())) and any(
                status[0] >= level and says(status[1]) for status in statuses
            )

        self.until(both)

    def call(self, service, kind=Trigger, **fields):
        if service not in self._clients:
            name = service if service.startswith("/") else f"/simsync/{service}"
            self._clients[service] = self.node.create_client(kind, name)
        client = self._clients[service]
        self.until(client.service_is_ready)
        answer = client.call_async(kind.Request(**fields))
        self.until(answer.done)
        return answer.result()

    def publisher(self, topic, kind, qos=RELIABLE, heard=True):
        """One that is kept, and by default has a subscriber."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
        if heard:
            self.until(self._publishers[topic].get_subscription_count)
        return self._publishers[topic]

    def withdraw(self, topic):
        self.node.destroy_publisher(self._publishers.pop(topic))

    @contextmanager
    def images_on(self, topic, kind, qos):
        """Send images another way for a while."""
        if "/image" in self._publishers:
            self.withdraw("/image")
        driver = self.new_node("driver")  # one participant cannot give a topic two types
        self._publishers["/image"] = driver.create_publisher(kind, topic, qos)
        try:
            yield
        finally:
            del self._publishers["/image"]
            driver.destroy_node()
            driver.context.shutdown()

    def calibrate(self, camera):
        self.publisher("/camera_info", CameraInfo, LATCHED).publish(camera_info(camera))

    def send(self, picture, depth=None, stamp_ns=None, depth_lag_ns=0):
        """Publish an image, by default a frame later than the last, and return its stamp."""
        if stamp_ns is None:
            stamp_ns = self.stamp_ns = self.stamp_ns + FRAME_NS
        if depth is not None:
            depth = image(depth, "32FC1") if isinstance(depth, np.ndarray) else depth
            depth.header = header(stamp_ns - depth_lag_ns)
            self.publisher("/depth", type(depth)).publish(depth)
        picture = image(picture) if isinstance(picture, np.ndarray) else picture
        picture.header = header(stamp_ns)
        self.publisher("/image", type(picture)).publish(picture)
        return stamp_ns

    def show(self, *arguments, settle=False, **options):
        """Send an image and wait for the tracker. Returns the status that answers it."""
        before = self.until(self.status).images
        stamp_ns = self.send(*arguments, **options)
        self.until(lambda: self.status().images != before and stamp_of(self.status()) == stamp_ns)
        if settle:
            self.until(lambda: not self.status().pending_keyframes)
        return self.status()

    def play(self, frames, settle=True):
        """Show frames of the room, and return their stamps."""
        stamps = []
        for frame in frames:
            self.show(frame.image, frame.depth, settle=settle)
            stamps.append(self.stamp_ns)
        return stamps

    def settle(self):
        self.until(lambda: not self.status().pending_keyframes and not self.status().pending_frames)

    def status(self):
        return self.last("/simsync/tracker_status")

    def base_at(self, stamp_ns):
        """`odom_from_base`, once it has arrived."""
        message = self.until(lambda: self._odometry(stamp_ns))
        return pose_of(message.pose.pose)

    def edges(self, parent, child):
        """One edge of TF by its stamps."""
        return {
            stamp_of(entry): pose_of(entry.transform)
            for message in list(self.heard["/tf"])
            for entry in message.transforms
            if (entry.header.frame_id, entry.child_frame_id) == (parent, child)
        }

    def next_edge(self, parent, child):
        """Stamp and pose of an edge that is repeated, from after what is under way."""
        since = len(self.heard["/tf"])

        def later():
            return [
                entry
                for message in self.heard["/tf"][since:]
                for entry in message.transforms
                if (entry.header.frame_id, entry.child_frame_id) == (parent, child)
            ][1:]

        entry = self.until(later)[-1]
        return stamp_of(entry), pose_of(entry.transform)

    def _odometry(self, stamp_ns):
        found = [one for one in self.heard["/simsync/odometry"] if stamp_of(one) == stamp_ns]
        return found[-1] if found else None

    def _spin(self):
        while not self._closing:
            self._executor.spin_once(0.05)

    def _logs(self):
        return "\n".join(process.log[-1500:] for process in self._processes)
