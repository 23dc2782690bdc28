"""What the storage formats of bags have in common."""

import sys
from collections.abc import Collection, Generator
from typing import NamedTuple, Protocol

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["MAX_RECORD_BYTES", "Channel", "Record", "Storage", "zstd"]

MAX_RECORD_BYTES = 10**9  # of one message or chunk, before and after unpacking


class Channel(NamedTuple):
    """The type of a topic, and how many messages it has."""

    kind: str
    messages: int


class Record(NamedTuple):
    """A serialised message, and when it was recorded."""

    time_ns: int
    topic: str
    data: bytes


class Storage(Protocol):
    """One file of a bag."""

    channels: dict[str, Channel]
    is_cut: bool

    def records(self, topics: Collection[str]) -> Generator[Record, None, None]:
        """The messages of these topics, in the order of recording."""
