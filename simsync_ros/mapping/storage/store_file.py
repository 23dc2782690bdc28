"""The SQLite file of a map: its schema, and making, claiming and checking one."""

import fcntl
import os
import sqlite3
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO, NamedTuple

from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing

FORMAT_VERSION = 3
KEYFRAME, FRAME, STATE, NOTE = "keyframe", "frame", "state", "note"
CACHE = "cache"  # of what can be worked out again; a damaged one is passed over

_APPLICATION_ID = int.from_bytes(b"SSYN", "big")
_SQLITE_MAGIC = b"SQLite format 3\0"
_HEADER = struct.Struct(">16s44xi4xi")  # magic, user_version, application_id
_BUSY_SECONDS = 10.0
_CHECKED_AT_ONCE = 200 * 10**6  # bytes; a larger map's records are checked as they are read
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE records (
    position INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (kind, name)
);
"""


class Row(NamedTuple):
    """A keyframe named by its id, a frame by its position, a note, or one of `records`."""

    position: int
    kind: str
    name: str
    data: bytes

    @property
    def checksum(self) -> int:
        """SQLite checks the structure of its pages, but not what they hold."""
        return zlib.crc32(
            self.data, zlib.crc32(f"{self.position} {self.kind} {self.name}".encode())
        )


def create(path: Path) -> None:
    """Make an empty map. A crash leaves a whole one or none."""
    with replacing(path) as temporary:
        temporary.touch()
        with closing(sqlite3.connect(temporary)) as connection:
            connection.executescript(f"PRAGMA journal_mode = OFF; {_SCHEMA}")
        discard_journal(path)


def discard_journal(path: Path) -> None:
    """A journal that a crash left beside an earlier file would be played into the new one."""
    Path(f"{path}-journal").unlink(missing_ok=True)


def open_checked(path: Path, writer: bool) -> tuple[sqlite3.Connection, ExitStack]:
    """A connection to a sound map, and what closes it. Only one writer has a map at a time."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "r+b" if writer else "rb"))
        except OSError as error:
            raise InputError(f"cannot open the map {path}: {error.strerror}") from error
        _check_header(file, path)
        if writer:
            _claim(file, path)
        try:
            connection = stack.enter_context(closing(connect(path)))
            connection.execute(f"PRAGMA query_only = {not writer}")
            if os.fstat(file.fileno()).st_size <= _CHECKED_AT_ONCE:
                _check_content(connection, path)
        except (sqlite3.Error, UnicodeError) as error:
            if isinstance(error, sqlite3.OperationalError) and "locked" in str(error):
                raise InputError(f"the map {path} is in use by another process") from error
            raise damaged(path, error) from error
        return connection, stack.pop_all()


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep writers away from a file that is to be moved, if there is one. Raises if one has it."""
    with ExitStack() as stack:
        if path.is_file():
            with suppress(PermissionError):
                _claim(stack.enter_context(open(path, "rb")), path, fcntl.LOCK_SH)
        yield


def spare_path(path: Path, seconds: float) -> Path:
    """An unused name beside a map's, after a time."""
    stem = f"{path.stem}-{time.strftime('%Y%m%d-%H%M%S', time.localtime(seconds))}"
    paths = (path.with_name(f"{stem}{f'-{n}' if n else ''}{path.suffix}") for n in count())
    return next(spare for spare in paths if not os.path.lexists(spare))


def connect(path: Path) -> sqlite3.Connection:
    """A connection to a file that exists. Even a reader may have to undo a crashed write."""
    uri = f"{path.absolute().as_uri()}?mode=rw"
    connection = sqlite3.connect(uri, _BUSY_SECONDS, uri=True, check_same_thread=False)
    try:
        # With a rollback journal the map is a single file between writes; EXTRA makes the
        # journal's removal, which is the commit, outlast a power cut.
        connection.execute("PRAGMA synchronous = EXTRA")
        connection.execute("PRAGMA secure_delete = OFF")
    except BaseException:
        connection.close()
        raise
    return connection


def read(connection: sqlite3.Connection, kind: str, name: str) -> Row | None:
    """A record, if it is there. Raises ValueError if it fails its checksum."""
    query = "SELECT checksum, position, data FROM records WHERE kind = ? AND name = ?"
    for checksum, position, data in connection.execute(query, (kind, name)).fetchall():
        if (row := Row(position, kind, name, data)).checksum != checksum:
            raise ValueError("it fails its checksum")
        return row
    return None


def is_map(path: Path) -> bool:
    """Whether a file begins as a map does."""
    with open(path, "rb") as file:
        return _header(file)[::2] == (_SQLITE_MAGIC, _APPLICATION_ID)


def damaged(path: Path, cause: object) -> InputError:
    """The error for a map that cannot be trusted."""
    return InputError(f"the map {path} is damaged ({' '.join(str(cause).split())[:120]})")


def _header(file: BinaryIO) -> tuple[bytes, int, int]:
    return _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\0"))


def _check_header(file: BinaryIO, path: Path) -> None:
    """Read without SQLite, which might repair or convert a file that is not ours to change."""
    magic, version, application = _header(file)
    if magic != _SQLITE_MAGIC or application != _APPLICATION_ID or version < 1:
        raise InputError(f"{path} is not a simsync map, or its start is damaged")
    if version > FORMAT_VERSION:
        raise InputError(
            f"the map {path} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}; update simsync_ros"
        )


def _claim(file: BinaryIO, path: Path, kind: int = fcntl.LOCK_EX) -> None:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
        is_ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
    except BlockingIOError:
        is_ours = False
    if not is_ours:
        raise InputError(f"the map {path} is in use by another process")


def _check_content(connection: sqlite3.Connection, path: Path) -> None:
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise damaged(path, verdict)
    query = "SELECT checksum, position, kind, name, data FROM records WHERE kind != ?"
    with closing(connection.execute(query, (CACHE,))) as found:
        for checksum, *values in found:
            row = Row(*values)
            if not isinstance(row.data, bytes) or row.checksum != checksum:
                raise damaged(path, f"record {row.position} fails its checksum")
