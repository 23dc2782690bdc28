"""Which robot made each session of a map, and how its camera was mounted."""

import json
import re
from contextlib import suppress
from itertools import count

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.storage.notes import mount_from, mount_numbers
from simsync_ros.mapping.storage.store import MapStore, MapWriteError
from simsync_ros.mapping.storage.store_file import damaged

# A robot is named by its namespace. The one in the mapper's own has the empty name.
ROBOT_NAME = re.compile(r"(?=.{1,128}$)/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)

_NOTE = "sessions"
_FIRST_SPARE = 2**30 + 1  # above those that trackers draw


class Roster:
    """Kept in a note of the map file, unless that is open only for reading."""

    def __init__(self, store: MapStore) -> None:
        self.robots: dict[int, str] = {}  # by session, in the order of joining
        self.mounts: dict[int, Sim3] = {}  # `base_from_camera`, where it is known
        self._store = store
        self._sessions: dict[tuple[str, int], int] = {}  # by robot and the number that it drew
        try:
            self._read(store.note(_NOTE) or "[]")
        except (ValueError, TypeError, KeyError):
            raise damaged(store.path, "its robots are wrong") from None
        for session in sorted({session_of(key) for key in store.keyframe_ids()} - set(self.robots)):
            self._enter(session, "", session)

    def admit(self, robot: str, drawn: int) -> int:
        """The map's number for a robot's session: the one that it drew, unless that is taken."""
        if (robot, drawn) not in self._sessions:
            spare = (number for number in count(_FIRST_SPARE) if number not in self.robots)
            self._enter(next(spare) if drawn in self.robots else drawn, robot, drawn)
            self._write()
        return self._sessions[robot, drawn]

    def drawn(self, robot: str) -> dict[int, int]:
        """A robot's sessions in the map, each with the number that the robot knows it by."""
        return {ours: its for (name, its), ours in self._sessions.items() if name == robot}

    def set_mount(self, session: int, base_from_camera: Sim3) -> None:
        """Keep the first mount that a session states."""
        if session not in self.mounts:
            if session not in self.robots:
                self._enter(session, "", session)
            self.mounts[session] = base_from_camera
            self._write()

    def mount_of(self, session: int) -> Sim3 | None:
        """The session's own, or else the first that its robot has stated."""
        robot = self.robots.get(session, "")
        stated = (mount for key, mount in self.mounts.items() if self.robots[key] == robot)
        return self.mounts.get(session) or next(stated, None)

    def copy_to(self, store: MapStore) -> None:
        """Give a copy of the map the same robots."""
        store.set_note(_NOTE, self._text())

    def _enter(self, session: int, robot: str, drawn: int) -> None:
        self.robots[session], self._sessions[robot, drawn] = robot, session

    def _read(self, note: str) -> None:
        for row in json.loads(note):
            session, robot = int(row["session"]), row["robot"]
            if robot != "" and not ROBOT_NAME.fullmatch(robot):
                raise ValueError(robot)
            self._enter(session, robot, int(row["drawn"]))
            if "mount" in row:
                self.mounts[session] = mount_from(row["mount"])

    def _write(self) -> None:
        if not self._store.read_only:
            with suppress(
                MapWriteError
            ):  # the store keeps it, and writes it with the next keyframe
                self.copy_to(self._store)

    def _text(self) -> str:
        rows: list[dict[str, object]] = []
        for (robot, drawn), session in self._sessions.items():
            rows.append({"session": session, "robot": robot, "drawn": drawn})
            if mount := self.mounts.get(session):
                rows[-1]["mount"] = mount_numbers(mount)
        return json.dumps(rows)
