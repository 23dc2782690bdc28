"""ROS 1 bags, through rosbags."""

from collections.abc import Collection, Generator
from contextlib import closing
from pathlib import Path

from simsync_ros.io.bags.storage import Channel, Record


class Ros1Storage:
    """A `.bag` file, which must have its index."""

    is_cut = False

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader  # slow to import

        self._reader = Reader(path)
        self._reader.open()  # once, since that reads the whole index
        topics = self._reader.topics.items()
        self.channels = {name: Channel(t.msgtype or "", t.msgcount) for name, t in topics}

    def __del__(self) -> None:
        if hasattr(self, "channels"):
            self._reader.close()

    def records(self, topics: Collection[str]) -> Generator[Record, None, None]:
        """The messages of these topics."""
        connections = [c for c in self._reader.connections if c.topic in topics]
        if connections:  # with none, rosbags would give all
            with closing(self._reader.messages(connections)) as messages:
                for connection, time_ns, data in messages:
                    yield Record(time_ns, connection.topic, data)
