"""What every node shares: checked parameters, a thread budget, signals and exit statuses."""

import difflib
import os
import signal
import sys
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import cv2
import rclpy
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from threadpoolctl import threadpool_limits

from simsync_ros.errors import InputError
from simsync_ros.installation.allocator import reuse_large_blocks
from simsync_ros.io.datasets.lens_guess import AUTO, UNKNOWN_LENS
from simsync_ros.nodes.common.launch_rules import LAUNCH_PREFIX
from simsync_ros.nodes.common.liveness import LivePublishers
from simsync_ros.nodes.common.processes import BAD_INPUT, THREAD_BUDGET
from simsync_ros.nodes.common.settings import FrameSettings, Settings
from simsync_ros.nodes.common.spinning import LeanExecutor
from simsync_ros.nodes.common.worker import Worker
from simsync_ros.parameters import override, walk

_SPIN_SECONDS = 0.1
_SIMULATED_TIME = "use_sim_time"


class SimsyncNode(Node):
    """A node with `settings`, whose slow work is done by `workers`."""

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        self.settings = self._declare_settings()
        self.workers: list[Worker] = []
        self.interrupts = 0
        self.live_publishers = LivePublishers(self)

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        """A timer that also runs while simulated time stands still."""
        self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def make_executor(self) -> SingleThreadedExecutor | LeanExecutor:
        """What runs the node's callbacks."""
        executor = SingleThreadedExecutor()
        executor.add_node(self)
        return executor

    def finished(self) -> bool:
        """Whether to stop spinning."""
        return self.interrupts > 0

    def close(self) -> None:
        """Save what must outlive the node. Called after a clean stop, once the workers are done."""

    def _declare_settings(self) -> Settings:
        names = [name for name, _, _ in walk(Settings())]
        groups = {group.name for group in fields(Settings)}
        given: dict[str, Any] = {}
        launched: dict[str, Any] = {}
        for name, entry in self.get_parameters_by_prefix("").items():
            if name.startswith(LAUNCH_PREFIX):
                launched[name.removeprefix(LAUNCH_PREFIX)] = entry.value
            # A robot's shared file may hold other nodes' parameters; only slips in ours are errors.
            elif name.split(".")[0] in groups or difflib.get_close_matches(
                name, names, cutoff=0.85
            ):
                given[name] = entry.value
            else:
                continue
            self.undeclare_parameter(name)
        if (simulated := launched.pop(_SIMULATED_TIME, None)) is not None:
            if not isinstance(simulated, bool):
                raise InputError(f"{_SIMULATED_TIME} must be true or false, got {simulated!r}")
            self.set_parameters([Parameter(_SIMULATED_TIME, value=simulated)])
        settings = override(Settings(), given | launched)
        if AUTO in (settings.input.calibration, settings.player.calibration):
            settings = override(settings, UNKNOWN_LENS)
        for name, declaration, value in walk(settings):
            descriptor = ParameterDescriptor(description=declaration.description, read_only=True)
            self.declare_parameter(name, value, descriptor, ignore_override=True)
        return replace(settings, frames=_checked_frames(settings.frames))


def run_node(name: str, make: Callable[[], SimsyncNode]) -> int:
    """Run a node until it is finished, and return the exit status."""
    node: SimsyncNode | None = None

    def interrupt(*_: object) -> None:
        if node is None:
            raise KeyboardInterrupt
        node.interrupts += 1

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    _budget_threads()
    try:
        _initialize_ros()
        node = make()
        _spin(node)
    except (InputError, OSError) as error:
        print(f"{name}: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        pass
    finally:
        # Python restores the default handlers while it exits, and a second Ctrl-C is common.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        if node:
            node.live_publishers.close()
            node.destroy_node()
        rclpy.try_shutdown()
    return 0


def _initialize_ros() -> None:
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"ROS could not start: {error}") from None


def _spin(node: SimsyncNode) -> None:
    executor = node.make_executor()
    for worker in node.workers:
        worker.start()
    try:
        while not node.finished():
            executor.spin_once(_SPIN_SECONDS)
            for worker in node.workers:
                worker.check()
    finally:
        for worker in node.workers:
            worker.stop()
    for worker in node.workers:
        worker.check()
    node.close()


def _budget_threads() -> None:
    """Tracking, the network and mapping already run side by side; thread pools would only fight."""
    os.environ.update(THREAD_BUDGET)  # for libraries loaded later
    threadpool_limits(1)
    cv2.setNumThreads(1)
    reuse_large_blocks()


def _checked_frames(frames: FrameSettings) -> FrameSettings:
    names = {key: getattr(frames, key).lstrip("/") for key in ("map", "odom", "base", "camera")}
    prefix = frames.prefix.lstrip("/")
    for key in ("odom", "base", "camera"):
        names[key] = names[key] and prefix + names[key].removeprefix(prefix)
    chain = [names["map"], names["odom"], names["base"]]
    if "" in chain or len(set(chain)) < len(chain):
        raise InputError(
            f"frames.map, frames.odom and frames.base must be three different names, got {chain}"
        )
    return replace(frames, **names)
