"""A solved map, divided among the robots that made it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.result import MapResult, in_sequence


@dataclass(frozen=True, eq=False)
class Share:
    """One robot's part of the main segment."""

    name: str  # empty for the robot without a namespace of its own
    number: int  # in the order of joining, which gives it the same colour everywhere
    sessions: frozenset[int]
    keyframes: Array  # rows of the solution, in the order of time

    def trajectory(self, result: MapResult) -> Trajectory:
        """Its frames."""
        return in_sequence(one for key, one in result.trajectories.items() if key in self.sessions)


def shares(result: MapResult, robots: Mapping[int, str]) -> list[Share]:
    """`robots` names the sessions. Empty if none has a name, as with one robot."""
    if not any(robots.values()):
        return []
    by_time = np.argsort(result.keyframe_stamps_ns, kind="stable")
    sessions = result.keyframe_sessions[by_time]
    named = dict(robots) | {key: "" for key in np.unique(sessions).tolist() if key not in robots}
    found = []
    for number, name in enumerate(dict.fromkeys(named.values())):
        own = [session for session, robot in named.items() if robot == name]
        if len(rows := by_time[np.isin(sessions, own)]):
            found.append(Share(name, number, frozenset(own), rows))
    return found
