"""Players, trackers and one mapper as child processes on this host. Imports without ROS."""

import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from simsync_ros.nodes.common import processes
from simsync_ros.nodes.common.settings import Settings
from simsync_ros.parameters import override, walk

CRASHED, INTERRUPTED = 1, 130

_POLL_SECONDS = 0.1
_SAVING_SECONDS, _LEAVING_SECONDS = 300.0, 3.0
# Each robot has TF to itself, and its player asks the one mapper for the results.
_OWN_NAMES = ("/tf:=tf", "/tf_static:=tf_static", "simsync/export:=/simsync/export")

_Node = subprocess.Popen[bytes]


def run_nodes(robots: Mapping[str, Settings], work: Path) -> int:
    """Play a recording for each namespace, and return the exit status. A lone robot needs none.

    The mapper takes the first robot's settings. A player that gets to its end must leave the file
    `player.statistics`. `work` is a folder for the parameter files.
    """
    fleet = {"fleet.robots": " ".join(f"/{name}" for name in robots if name)}
    of_mapper = override(next(iter(robots.values())), fleet | {"fleet.localize_only": ""})
    reports = [Path(settings.player.statistics) for settings in robots.values()]
    players: dict[str, _Node] = {}
    others: dict[str, _Node] = {}
    with _interrupts_for(players) as interrupts, ExitStack() as running:

        def start(group: dict[str, _Node], kind: str, robot: str, settings: Settings) -> None:
            label = f"{kind} of {robot}" if robot else kind
            group[label] = _start(
                kind, robot, settings, work / f"{len(players) + len(others)}.yaml"
            )
            running.callback(processes.stop, group[label], _LEAVING_SECONDS)  # the last one first

        for name, settings in robots.items():
            start(players, "player", name, settings)
        start(others, "mapper", "", of_mapper)
        for name, settings in robots.items():
            start(others, "tracker", name, settings)
        while (ended := _cause_of_end(players, others)) is None:
            time.sleep(_POLL_SECONDS)
        if is_complete := all(map(Path.exists, reports)):
            for label in others.keys() - {"mapper"}:
                others[label].terminate()
            processes.stop(others[ended := "mapper"], _SAVING_SECONDS)
        status = (players | others)[ended].returncode
    if status == processes.BAD_INPUT:
        return status
    if interrupts:
        return INTERRUPTED
    if status or not is_complete:
        print(f"simsync replay: the {ended} ended early, with status {status}", file=sys.stderr)
        return CRASHED
    return 0


def _start(kind: str, robot: str, settings: Settings, parameters: Path) -> _Node:
    processes.write_parameters(parameters, {name: value for name, _, value in walk(settings)})
    arguments = ["--log-level", "warn"]
    for rule in (f"__ns:=/{robot}", *_OWN_NAMES) if robot else ():
        arguments += ["-r", rule]
    command = processes.node_command(kind, parameters, arguments)
    return processes.start(command, processes.local_environment())


def _cause_of_end(players: Mapping[str, _Node], others: Mapping[str, _Node]) -> str | None:
    """A player that has failed, one of all that have finished, or else another node that ended."""
    statuses = {label: player.poll() for label, player in players.items()}
    causes = [
        label for label, status in statuses.items() if status or None not in statuses.values()
    ]
    causes.sort(key=lambda label: not statuses[label])
    causes += [label for label, node in others.items() if node.poll() is not None]
    return next(iter(causes), None)


@contextmanager
def _interrupts_for(players: Mapping[str, _Node]) -> Iterator[list[int]]:
    """At the first they end the recording and have the results written; at the second they quit."""
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        received.append(number)
        if not players:
            raise KeyboardInterrupt
        for player in players.values():
            player.terminate()

    former = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
