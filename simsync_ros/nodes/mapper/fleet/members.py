"""The robots that the mapper serves: finding them, taking them in turn, and reporting on each."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from simsync_ros.mapping.storage.roster import ROBOT_NAME
from simsync_ros.nodes.common import topics
from simsync_ros.nodes.common.health import PERIOD, Health, Rate
from simsync_ros.nodes.common.runtime import SimsyncNode
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.nodes.mapper.fleet.fair_queue import FairQueue
from simsync_ros.nodes.mapper.fleet.intake import Intake
from simsync_ros.nodes.mapper.fleet.names import FleetNames, relative
from simsync_ros.nodes.mapper.map_in_use import MapInUse

_HEARTBEAT_SECONDS = 0.5
_MOST_FOUND = 100  # robots that are served without being named


class Fleet:
    """Always has the robot of the mapper's own namespace. `on_join` hears of each other one."""

    def __init__(
        self,
        node: SimsyncNode,
        names: FleetNames,
        in_use: MapInUse,
        mapping: Worker,
        health: Health,
        on_join: Callable[[str], None],
    ) -> None:
        self._node, self._names, self._in_use = node, names, in_use
        self._mapping, self._health, self._on_join = mapping, health, on_join
        self._queue = FairQueue()
        self._robots: dict[str, Intake] = {}  # replaced and never changed, as two threads read it
        self._total_rate = Rate()
        self._rates: defaultdict[str, tuple[Rate, Rate]] = defaultdict(lambda: (Rate(), Rate()))
        for name in ("", *names.robots):
            self._serve(name)
        node.every(_HEARTBEAT_SECONDS, self._beat)
        if names.is_fleet:
            node.every(PERIOD, self._diagnose)
        if names.is_open:
            node.every(PERIOD, self._find_robots)

    def catch_up(self) -> None:
        """On the mapping thread: work off what has arrived so far."""
        self._queue.run_waiting()

    def restart(self) -> None:
        """On the mapping thread: tell every robot that another map is in use."""
        for robot in self._robots.values():
            robot.restart()
            robot.publish_status()

    def totals(self) -> dict[str, object]:
        """The figures of all robots together, for the mapper's diagnostics."""
        robots = self._robots.values()
        return {
            "refused": sum(robot.refused for robot in robots),
            "keyframe_rate": self._total_rate.of(sum(robot.answered for robot in robots)),
            "keyframe_seconds": max(robots, key=lambda robot: robot.answered_at).keyframe_seconds,
        }

    def _serve(self, name: str) -> None:
        health = Health(self._node, f"robot {name}") if name else self._health
        submit = partial(self._submit, name)
        robot = Intake(self._node, name, self._names, self._in_use, submit, health)
        self._robots = self._robots | {name: robot}
        if name:
            self._on_join(name)
            self._node.get_logger().info(f"serving the robot {name}")
            # The map may have changed between the robot's first look at it and now.
            self._mapping.submit(robot.restart)

    def _submit(self, name: str, job: Callable[[], None]) -> None:
        self._queue.add(name, job)
        self._mapping.submit(self._queue.run_next)

    def _beat(self) -> None:
        for robot in self._robots.values():
            robot.beat()

    def _find_robots(self) -> None:
        """Serve each tracker below the mapper's namespace that has no mapper of its own."""
        for topic, _ in self._node.get_topic_names_and_types():
            namespace, _, rest = topic.rpartition(f"/{topics.KEYFRAME.name}")
            name = relative(namespace, self._node.get_namespace())
            if rest or name in self._robots or name[:1] == "/" or not ROBOT_NAME.fullmatch(name):
                continue
            if not self._count(topics.KEYFRAME, name) or self._count(topics.MAPPER_STATUS, name):
                continue
            if len(self._robots) > len(self._names.robots) + _MOST_FOUND:
                self._health.warn(
                    "robots",
                    f"{name} is not served, as {_MOST_FOUND} robots were found before it; "
                    "name it in fleet.robots",
                )
                return
            self._serve(name)

    def _count(self, topic: topics.Topic, name: str) -> int:
        return self._node.count_publishers(topic.of(name).name)

    def _diagnose(self) -> None:
        for name, robot in self._robots.items():
            if name:
                self._diagnose_robot(name, robot)

    def _diagnose_robot(self, name: str, robot: Intake) -> None:
        trackers, silence = self._count(topics.KEYFRAME, name), time.monotonic() - robot.heard_at
        is_heard = silence < self._node.settings.link.timeout
        state = "active" if is_heard else "silent" if trackers else "absent"
        problems = {
            f"{name} has not met the map, and gets no map -> odom; drive it to a mapped place": (
                is_heard and robot.answered > robot.refused and not robot.in_map
            ),
            f"{name} sends more than the mapper takes in, and waits for its turns": (
                robot.is_flooding
            ),
            f"several trackers publish in {name}; give each robot a namespace of its own": (
                self._node.live_publishers.count(topics.KEYFRAME.of(name).name) > 1
            ),
            f"another mapper serves {name} too; stop it, or take the robot out of fleet.robots": (
                self._count(topics.MAPPER_STATUS, name) > 1
            ),
        }
        for text, holds in problems.items():
            if holds:
                robot.health.warn(text, text)
            else:
                robot.health.clear(text)
        keyframe_rate, busy_rate = self._rates[name]
        robot.health.publish(
            state,
            {
                "state": state,
                "silence_seconds": silence,
                "in_map": robot.in_map,
                "localize_only": robot.localize_only or self._in_use.map.localize_only,
                "keyframes": robot.answered,
                "refused": robot.refused,
                "keyframe_rate": keyframe_rate.of(robot.answered),
                "keyframe_seconds": robot.keyframe_seconds,
                "latency_seconds": robot.latency,
                "mapper_share": busy_rate.of(self._queue.seconds(name)),
            },
        )
