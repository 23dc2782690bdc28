"""What the launch files decide. Imports without ROS and without `launch`."""

import re
import time
from collections.abc import Mapping

from simsync_ros.errors import InputError
from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common.processes import BAD_INPUT
from simsync_ros.parameters import flatten

# A node lets `launch.NAME` override NAME. Under its own name a launch argument could lose to the
# parameter file, since ROS ranks values by their sections and not by their files.
LAUNCH_PREFIX = "launch."
ANY_ROBOT = "any"
_MOST_CRASHES, _CRASH_MINUTES = 4, 10


class Crashes:
    """Decides whether a node that has ended is worth starting again."""

    def __init__(self) -> None:
        self._times: list[float] = []

    def reason_to_stop(self, status: int, now: float) -> str:
        """Count one end, at a time in seconds. Empty if the node should be started again."""
        if status == BAD_INPUT:
            return "refused to start"
        self._times = [then for then in self._times if now - then < 60 * _CRASH_MINUTES] + [now]
        if len(self._times) >= _MOST_CRASHES:
            return f"ended {len(self._times)} times within {_CRASH_MINUTES} minutes"
        return ""


def flag(text: str) -> bool | str:
    """A launch argument as a truth value. Anything else stays text, for the node to refuse."""
    return {"true": True, "false": False}.get(text.lower(), text)


def listed(text: str) -> list[str]:
    """The names in a list with spaces or commas between them, and perhaps brackets around."""
    return re.findall(r"[^\s,\[\]]+", text)


def tracker_values(given: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """The robots whose trackers a fleet's launch starts, each with its own parameters."""
    robots = [name for name in listed(given["robots"]) if name != ANY_ROBOT]
    if given["only"] == "tracker" and not robots:
        raise InputError("only:=tracker needs this robot's name, as in robots:=robot1")
    prefixed = flag(given["prefix_frames"] or str(given["tf_topic"].startswith("/")))
    if not isinstance(prefixed, bool):
        raise InputError(f"prefix_frames must be true or false, got {prefixed!r}")
    if given["only"] == "mapper":
        return {}
    return {name: {"frames.prefix": f"{name.strip('/')}/" * prefixed} for name in robots}


def map_file(given: Mapping[str, str]) -> str:
    """The value for `map.file`, or nothing to leave that to the parameter file."""
    is_nav2s = given["map"].lower().endswith((".yaml", ".yml"))
    if named := given["simsync_map"] or ("" if is_nav2s else given["map"]):
        return named
    return "" if _is_in_file(given, "map.file") else new_map_name()


def fleet_robots(given: Mapping[str, str]) -> str:
    """The value for `fleet.robots`, or nothing to leave that to the parameter file."""
    return given["robots"] or ("" if _is_in_file(given, "fleet.robots") else ANY_ROBOT)


def _is_in_file(given: Mapping[str, str], parameter: str) -> bool:
    return any(name.endswith(f".{parameter}") for name in flatten(read_mapping(given["params"])))


def new_map_name() -> str:
    """A launch starts its own map, which a node that is respawned then finds again."""
    return time.strftime("map-%Y%m%d-%H%M%S.db")
