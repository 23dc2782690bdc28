"""The robots that the parameters name. Imports without ROS."""

from __future__ import annotations

from dataclasses import dataclass

from simsync_ros.errors import InputError
from simsync_ros.mapping.storage.roster import ROBOT_NAME
from simsync_ros.nodes.common.launch_rules import ANY_ROBOT, listed
from simsync_ros.nodes.common.settings import FleetSettings


@dataclass(frozen=True)
class FleetNames:
    """Namespaces as the mapper sees them: relative below its own, which has the empty name."""

    robots: tuple[str, ...]  # beside the one in the mapper's own namespace
    localizing: frozenset[str]
    is_open: bool  # to robots that are not named

    @classmethod
    def of(cls, settings: FleetSettings, namespace: str) -> FleetNames:
        """For a mapper in that namespace. Raises InputError."""
        given = listed(settings.robots)
        robots = [_checked("robots", name, namespace) for name in given if name != ANY_ROBOT]
        localizing = [
            _checked("localize_only", name, namespace) for name in listed(settings.localize_only)
        ]
        if ANY_ROBOT not in given:
            for name in sorted(set(localizing) - {"", *robots}):
                raise InputError(f"fleet.localize_only names {name}, which is not in fleet.robots")
        unique = tuple(filter(None, dict.fromkeys(robots)))
        return cls(unique, frozenset(localizing), ANY_ROBOT in given)

    @property
    def is_fleet(self) -> bool:
        """Whether there can be more than one robot."""
        return self.is_open or bool(self.robots)


def relative(name: str, namespace: str) -> str:
    """A name that is absolute only if it lies outside the namespace."""
    return f"{name}/".removeprefix(f"{namespace.rstrip('/')}/").removesuffix("/")


def _checked(parameter: str, name: str, namespace: str) -> str:
    if not ROBOT_NAME.fullmatch(name):
        raise InputError(
            f"fleet.{parameter} holds {name!r}, which is no namespace: use letters, digits and "
            "underscores, with no digit first"
        )
    return relative(name, namespace)
