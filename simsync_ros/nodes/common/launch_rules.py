"""What the launch files decide. Imports without ROS and without `launch`."""

import time
from collections.abc import Mapping
from typing import Any

from simsync_ros.io.text.yaml_files import read_mapping
from simsync_ros.nodes.common.processes import BAD_INPUT
from simsync_ros.parameters import flatten

# A node lets `launch.NAME` override NAME. Under its own name a launch argument could lose to the
# parameter file, since ROS ranks values by their sections and not by their files.
LAUNCH_PREFIX = "launch."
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


def map_file(given: Mapping[str, str]) -> str:
    """The value for `map.file`, or nothing to leave that to the parameter file."""
    is_nav2s = given["map"].lower().endswith((".yaml", ".yml"))
    if named := given["simsync_map"] or ("" if is_nav2s else given["map"]):
        return named
    in_file = any(name.endswith(".map.file") for name in flatten(read_mapping(given["params"])))
    return "" if in_file else new_map_name()


def new_map_name() -> str:
    """A launch starts its own map, which a node that is respawned then finds again."""
    return time.strftime("map-%Y%m%d-%H%M%S.db")


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested parameters with some of them changed."""
    merged = dict(base)
    for name, value in changes.items():
        is_nested = isinstance(value, Mapping) and isinstance(base.get(name), Mapping)
        merged[name] = overlaid(base[name], value) if is_nested else value
    return merged
