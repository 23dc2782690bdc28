"""The SQLite files of ROS 2 bags, also with the log or the cut end that a killed recorder left."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Generator
from contextlib import closing
from pathlib import Path

from simsync_ros.io.bags.storage import Channel, Record


class SqliteStorage:
    """A `.db3` file."""

    def __init__(self, path: Path) -> None:
        self._path, self.is_cut = path, False
        self._last_id = 0
        counts: Counter[int] = Counter()
        with closing(self._connect()) as database:
            topics = database.execute("SELECT id, name, type FROM topics").fetchall()
            try:
                for id_, topic in database.execute("SELECT id, topic_id FROM messages ORDER BY id"):
                    counts[topic] += 1
                    self._last_id = id_
            except sqlite3.DatabaseError:
                if not counts:
                    raise
                self.is_cut = True
        self._names = {id_: name for id_, name, _ in topics}
        self.channels: dict[str, Channel] = {}
        for id_, name, kind in topics:
            count = counts[id_] + self.channels.get(name, Channel("", 0)).messages
            self.channels[name] = Channel(kind, count)

    def records(self, topics: Collection[str]) -> Generator[Record, None, None]:
        """The messages of these topics. The index by time of a cut file is of no use."""
        ids = [id_ for id_, name in self._names.items() if name in topics]
        # The cursor reads a row ahead, and would lose the one before the damage with its error.
        rest = f"AND id <= {self._last_id} ORDER BY id" if self.is_cut else "ORDER BY timestamp"
        marks = ",".join("?" * len(ids))
        query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({marks}) {rest}"
        with closing(self._connect()) as database:
            for time_ns, id_, data in database.execute(query, ids):
                yield Record(time_ns, self._names[id_], data)

    def _connect(self) -> sqlite3.Connection:
        # An immutable database needs no lock and no writable folder, but its log is ignored.
        has_log = self._path.with_name(f"{self._path.name}-wal").exists()
        address = f"{self._path.absolute().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        database = sqlite3.connect(address, uri=True, check_same_thread=False)
        database.execute("PRAGMA writable_schema = ON")  # accepts fewer pages than announced
        return database
