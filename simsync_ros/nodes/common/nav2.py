"""How nav2.launch.py sets up Nav2. Imports without ROS and without `launch`."""

from collections.abc import Mapping
from typing import Any

from simsync_ros.config import SENSOR, STEREO
from simsync_ros.installation import share_directory
from simsync_ros.io.text.yaml_files import read_mapping

UNGATED = "cmd_vel_ungated"


def parameters(defaults: Mapping[str, Any], depth: str, namespace: str) -> dict[str, Any]:
    """Nav2's own parameters with our changes, for a `depth.source` and a robot's namespace."""
    files = ["nav2.yaml", *["nav2_obstacles.yaml"] * (depth in (SENSOR, STEREO))]
    merged = dict(defaults)
    for name in files:
        merged = overlaid(merged, read_mapping(share_directory() / "config" / name))
    return _with_full_topics(merged, namespace.rstrip("/"))


def gate_remappings(defaults: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Rules that send to the gate whatever Nav2 would send to `cmd_vel`.

    Each names its node, or it would take the place of Nav2's own rules for `cmd_vel`.
    """
    senders = ["collision_monitor:cmd_vel", "docking_server:cmd_vel", "following_server:cmd_vel"]
    if "collision_monitor" not in defaults:  # Humble
        senders = ["velocity_smoother:cmd_vel_smoothed", "behavior_server:cmd_vel"]
    return [(sender, UNGATED) for sender in senders]


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested parameters with some of them changed. None removes one."""
    merged = dict(base)
    for name, value in changes.items():
        if value is None:
            merged.pop(name, None)
        elif isinstance(value, Mapping):
            merged[name] = overlaid(base.get(name) or {}, value)
        else:
            merged[name] = value
    return merged


def _with_full_topics(values: Mapping[str, Any], namespace: str) -> dict[str, Any]:
    """Before Kilted, a costmap looks for a relative topic under its own name."""
    full = dict(values)
    for name, value in values.items():
        if isinstance(value, Mapping):
            full[name] = _with_full_topics(value, namespace)
        elif name == "topic" and str(value).startswith("simsync/"):
            full[name] = f"{namespace}/{value}"
    return full
