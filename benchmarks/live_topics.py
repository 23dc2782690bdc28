"""What a robot would hear from the tracker, and how good that is. For live.py."""

import subprocess
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.evaluation import Errors
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.io.formats.trajectory import Trajectory

_QUEUE, _WAIT_SECONDS = 2000, 0.1
_TRUTH_GAP_NS, _HALF_STEP_NS = 150_000_000, 25_000_000


class Heard(NamedTuple):
    """A message, and when DDS sent and received it by the host's clock."""

    message: Any
    sent_ns: int
    received_ns: int


ByStamp = Mapping[int, Heard]


def listen(process: subprocess.Popen[bytes], most_seconds: float) -> dict[str, ByStamp]:
    """The first message for each stamp, by topic, until the process ends.

    Messages are decoded afterwards, so as to take little time from the nodes.
    """
    import rclpy
    from rclpy.serialization import deserialize_message

    from simsync_ros.nodes.common import conversions, sensor_topics, topics
    from simsync_ros.nodes.common.spinning import LeanExecutor

    raw: dict[topics.Topic, list[Any]] = {
        topic: []
        for topic in (topics.INTEGRITY, topics.ODOMETRY, topics.FAST_ODOMETRY, sensor_topics.IMU)
    }

    def keeper(kept: list[Any]) -> Any:
        return lambda data, info: kept.append((data, info))

    rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    node = rclpy.create_node("simsync_benchmark")
    try:
        for topic, kept in raw.items():
            node.create_subscription(topic.kind, topic.name, keeper(kept), _QUEUE, raw=True)
        executor = LeanExecutor(node)
        deadline = time.monotonic() + most_seconds
        while process.poll() is None and time.monotonic() < deadline:
            executor.spin_once(_WAIT_SECONDS)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
    heard: dict[str, Any] = {topic.name: {} for topic in raw}
    for topic, kept in raw.items():
        for data, info in kept:
            message = deserialize_message(data, topic.kind)
            entry = Heard(message, info["source_timestamp"], info["received_timestamp"])
            heard[topic.name].setdefault(conversions.stamp_of(message.header.stamp), entry)
    return heard


def score_bound(integrity: ByStamp, live: Errors) -> dict[str, float]:
    """How the bound compares with the errors of the poses that it came with."""
    known = np.isin(live.stamps_ns, list(integrity))
    said = [integrity[stamp].message for stamp in live.stamps_ns[known]]
    bounds = np.array([message.position_bound for message in said], float)
    bounds *= [1.0 if message.metric else live.truth_from_estimate.scale for message in said]
    if not (finite := np.isfinite(bounds)).any():
        return {}
    bounds, errors = bounds[finite], live.distances[known][finite]
    return {
        "usable": float(np.mean([message.usable for message in said])),
        "within_bound": float(np.mean(errors <= bounds)),
        "sigma_ratio": float(np.median(bounds) / 3 / _rms(errors)),
    }


def score_odometry(odometry: ByStamp, truth: Trajectory) -> dict[str, float]:
    """RMS errors with only yaw and offset fitted. The truth is the camera's, in a frame with z up.

    Without a mount, the base is at the camera, with x ahead.
    """
    base = truth.of_mounted(BODY_FROM_OPTICAL.inverse())
    stamps = np.array(sorted(odometry), np.int64)
    for shift in (-_HALF_STEP_NS, _HALF_STEP_NS, 0):
        stamps = base.at(stamps + shift, _TRUTH_GAP_NS).stamps_ns - shift
    if len(stamps) < 3:
        return {}
    before, true, after = (base.at(stamps + k * _HALF_STEP_NS, _TRUTH_GAP_NS) for k in (-1, 0, 1))
    messages = [odometry[stamp].message for stamp in stamps]
    positions = np.array([_numbers(m.pose.pose.position, "xyz") for m in messages])
    turns = Rotation.from_quat([_numbers(m.pose.pose.orientation, "xyzw") for m in messages])
    velocities = np.array([_numbers(m.twist.twist.linear, "xyz") for m in messages])

    ours, theirs = (points - points.mean(axis=0) for points in (positions, true.positions))
    products = theirs.T @ ours
    yaw = np.arctan2(products[1, 0] - products[0, 1], products[0, 0] + products[1, 1])
    up_cosines = np.sum(turns.as_matrix()[:, 2] * true.rotations[:, 2], axis=1)
    moves = np.einsum("nji,nj->ni", true.rotations, after.positions - before.positions)
    return {
        "odometry_from": (int(min(odometry)) - int(truth.stamps_ns[0])) / 1e9,
        "odometry": _rms(Rotation.from_rotvec([0, 0, yaw]).apply(ours) - theirs),
        "tilt_deg": _rms(np.degrees(np.arccos(up_cosines.clip(-1, 1)))),
        "velocity": _rms(velocities - moves / (2 * _HALF_STEP_NS / 1e9)),
    }


def score_fast_odometry(fast: ByStamp, imu: ByStamp) -> dict[str, float]:
    """Its rate, and the time from the sending of a reading to the arrival of its odometry."""
    delays = [fast[stamp].received_ns - imu[stamp].sent_ns for stamp in fast.keys() & imu.keys()]
    if len(delays) < 2:
        return {}
    median, high = np.percentile(delays, (50, 95)) / 1e6
    rate = (len(fast) - 1) * 1e9 / np.ptp([heard.received_ns for heard in fast.values()])
    return {"fast_hz": float(rate), "fast_ms": float(median), "fast_95_ms": float(high)}


def _numbers(vector: Any, names: str) -> list[float]:
    return [getattr(vector, name) for name in names]


def _rms(values: np.ndarray) -> float:
    """Of numbers (n,), or of the lengths of vectors (n, 3)."""
    return float(np.sqrt(np.sum(values**2) / len(values)))
