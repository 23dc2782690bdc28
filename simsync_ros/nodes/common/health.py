"""A node's problems, told in the log and on /diagnostics (REP 107) in the same words."""

import re
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.conversions import header

PERIOD = 1.0
_HOLD_SECONDS = 3 * PERIOD
_REPEAT_SECONDS = 30.0
_RATE_WINDOW_SECONDS = 5.0


@dataclass(frozen=True)
class _Problem:
    level: bytes
    text: str


class Health:
    """Problems by subject. One fades unless it is reported again. Safe from any thread."""

    def __init__(self, node: Node, task: str) -> None:
        self._node = node
        self._name = f"{node.get_fully_qualified_name().lstrip('/')}: {task}"
        self._publisher = topics.DIAGNOSTICS.publisher(node)
        self._lock = threading.Lock()
        self._problems: dict[str, tuple[_Problem, float]] = {}
        self._logged: dict[str, tuple[str, float, float]] = {}

    def warn(self, subject: str, text: str) -> None:
        """Report something that makes the result worse."""
        if self._note(subject, _Problem(DiagnosticStatus.WARN, text)):
            self._node.get_logger().warning(text)

    def error(self, subject: str, text: str) -> None:
        """Report something that stops the work."""
        if self._note(subject, _Problem(DiagnosticStatus.ERROR, text)):
            self._node.get_logger().error(text)

    def clear(self, subject: str) -> None:
        """Withdraw a problem before it fades."""
        with self._lock:
            self._problems.pop(subject, None)

    def publish(self, summary: str, values: Mapping[str, object]) -> None:
        """Publish the problems, the worst first, or else the summary."""
        now = time.monotonic()
        with self._lock:
            problems = [problem for problem, _ in self._problems.values()]
            self._problems = {
                subject: (problem, since)
                for subject, (problem, since) in self._problems.items()
                if now - since < _HOLD_SECONDS
            }
        problems.sort(key=lambda problem: problem.level, reverse=True)
        status = DiagnosticStatus(
            level=problems[0].level if problems else DiagnosticStatus.OK,
            name=self._name,
            message=" | ".join(problem.text for problem in problems) or summary,
            hardware_id=socket.gethostname(),
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )
        stamp = header(self._node.get_clock().now().nanoseconds, "")
        self._publisher.publish(DiagnosticArray(header=stamp, status=[status]))

    def _note(self, subject: str, problem: _Problem) -> bool:
        """Record a problem, and say whether to log it: ever more rarely, while it lasts."""
        now, wording = time.monotonic(), re.sub(r"\d[\d.e+-]*", "", problem.text)
        with self._lock:
            self._problems[subject] = (problem, now)
            last_wording, logged_at, pause = self._logged.get(subject, ("", now, 0.0))
            if wording == last_wording and now - logged_at < pause:
                return False
            persists = wording == last_wording and now - logged_at < pause + _HOLD_SECONDS
            self._logged[subject] = (wording, now, 2 * pause if persists else _REPEAT_SECONDS)
            return True


class Rate:
    """Turns a counter that is read now and then into events per second."""

    def __init__(self) -> None:
        self._readings = deque([(time.monotonic(), 0.0)])

    def of(self, count: float) -> float:
        """The rate over the last few seconds."""
        now = time.monotonic()
        while len(self._readings) > 1 and now - self._readings[0][0] > _RATE_WINDOW_SECONDS:
            self._readings.popleft()
        since, earlier = self._readings[0]
        self._readings.append((now, count))
        return (count - earlier) / max(now - since, 1e-9)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)
