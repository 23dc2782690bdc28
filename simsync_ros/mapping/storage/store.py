"""A map on disk: keyframes and tracked frames as they arrive, and a checkpoint of the mapper.

Every write is one transaction, so the file is a whole map after a crash or on a full disk.
"""

import os
import sqlite3
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.mapping.storage import store_file
from simsync_ros.mapping.storage.codec import (
    decode_arrays,
    decode_record,
    encode_record,
)
from simsync_ros.mapping.storage.store_file import CACHE, FRAME, KEYFRAME, NOTE, STATE, Row
from simsync_ros.vision.records import Keyframe, TrackedFrame

_FRAMES_PER_WRITE = 30
# Frames wait in memory while the disk is full. Those past this many reach the file only inside
# the next checkpoint.
_MAX_UNWRITTEN = 10_000

_Key = tuple[str, str]  # kind and name
_Decoded = TypeVar("_Decoded")


class MapWriteError(OSError):
    """A write failed. The file is as it was, and the next write tries the same changes again."""


class MapStore:
    """One map file, created if it is missing. Safe to use from several threads.

    Raises InputError, and changes nothing, if the file is damaged, newer than this release, or
    open for writing elsewhere. Each record gets a position, which rises in the order of arrival.

    If the file is renamed or deleted while it is open for writing, the next write puts all of it
    back at `path`. If another file has taken that name, `path` changes instead.
    """

    def __init__(self, path: Path | str, read_only: bool = False) -> None:
        self.path = Path(path).resolve()
        self.read_only = read_only
        if not read_only and not self.path.exists():
            with _writing(self.path):
                store_file.create(self.path)
        self._connection, self._resources = store_file.open_checked(self.path, not read_only)
        self._file: os.stat_result | None = self.path.stat()  # which is open; None once closed
        self._notices: deque[str] = deque(maxlen=1)
        self._lock = threading.RLock()
        self._unwritten: dict[_Key, Row | None] = {}  # None stands for a removal
        self._positions: defaultdict[str, dict[str, int]] = defaultdict(dict)  # by kind and name
        try:
            query = "SELECT kind, name, position FROM records"
            for kind, name, place in self._connection.execute(query):
                self._positions[kind][name] = place
        except sqlite3.Error as error:
            self._resources.close()
            raise store_file.damaged(self.path, error) from error
        places = (max(own.values()) for own in self._positions.values())
        self._last_position = max(places, default=0)

    def __enter__(self) -> "MapStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Write what is waiting, and release the file even if that fails."""
        with self._lock:
            try:
                self.flush()
            finally:
                self._unwritten.clear()
                self._file = None
                self._resources.close()

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Put a keyframe on disk, unless its id is there already."""
        with self._lock:
            key = (KEYFRAME, str(keyframe.id))
            if not self.has(*key):
                self._put(key, encode_record(keyframe))
            self.flush()

    def add_frame(self, frame: TrackedFrame) -> None:
        """Add a frame to the next batch that is written."""
        with self._lock:
            if len(self._unwritten) < _MAX_UNWRITTEN:
                self._put((FRAME, str(self._last_position + 1)), encode_record(frame))
            else:
                self._last_position += 1
            if self._last_position % _FRAMES_PER_WRITE == 0:
                self.flush()

    def remove_keyframe(self, keyframe_id: int) -> None:
        """Take back a keyframe that the mapper could not use and no checkpoint refers to."""
        with self._lock:
            self._remove([(KEYFRAME, str(keyframe_id))])
            self.flush()

    def put_checkpoint(self, changes: Mapping[_Key, object], keyframe_ids: Collection[int]) -> None:
        """Have the next write store some records, and drop those that are None.

        It also drops what a checkpoint replaces: the frames, and all other keyframes.
        """
        encoded = {key: None if new is None else encode_record(new) for key, new in changes.items()}
        with self._lock:
            known = self._positions
            self._remove((KEYFRAME, k) for k in known[KEYFRAME] if int(k) not in keyframe_ids)
            self._remove((kind, name) for kind in (FRAME, STATE) for name in known[kind])
            self._remove(key for key, data in encoded.items() if data is None)
            for key, data in encoded.items():
                if data is not None:
                    self._put(key, data)

    def put_cache(self, changes: Mapping[str, bytes | None]) -> bool:
        """Write or drop records of the cache, and say whether that worked.

        They never wait for room, which would keep the map itself from being written.
        """
        with self._lock:
            if self._unwritten:
                return False
            self._remove((CACHE, name) for name, data in changes.items() if data is None)
            for name, data in changes.items():
                if data is not None:
                    self._put((CACHE, name), data)
            try:
                self.flush()
            except MapWriteError:
                self._remove((CACHE, name) for name in changes)
                self._unwritten.clear()
                return False
            return True

    def set_note(self, name: str, text: str) -> None:
        """Keep a text with the map."""
        with self._lock:
            self._put((NOTE, name), text.encode())
            self.flush()

    def flush(self) -> None:
        """Put every change so far on disk, or raise MapWriteError."""
        with self._lock:
            if self._file and not self.read_only and not self._is_at(self.path):
                self._rewrite()
            if self._unwritten:
                with _writing(self.path):
                    self._apply(self._connection)
                self._unwritten.clear()

    def save_as(self, path: Path | str) -> Path | None:
        """Write a compact copy, with the changes that this file's disk had no room for.

        A map that was at `path` gets another name, which is returned. Anything else there is an
        InputError.
        """
        path = Path(path).resolve()
        with self._lock, ExitStack() as stack:
            if self._is_at(path) or (path == self.path and not self.read_only):
                self.flush()
                if self._is_at(path):
                    return None
            spare = None
            if path.exists():
                stack.enter_context(store_file.open_checked(path, writer=True)[1])
                spare = store_file.spare_path(path, path.stat().st_mtime)
            self._write_copy(path, spare)
            return spare

    def take_notice(self) -> str:
        """What was done about a file that had gone, once. Never waits for a write."""
        return self._notices.pop() if self._notices else ""

    @property
    def is_legacy(self) -> bool:
        """Whether the checkpoint is that of format 1 or 2."""
        return self.has(STATE, "")

    def has(self, kind: str, name: str) -> bool:
        """Whether there is such a record."""
        return name in self._positions[kind]

    def require(self, kind: str, name: str) -> None:
        """Raise InputError unless there is."""
        if not self.has(kind, name):
            raise store_file.damaged(self.path, f"it lacks the {kind} {name}")

    def record(self, kind: str, name: str, form: type[_Decoded]) -> _Decoded:
        """A record that must be there."""
        self.require(kind, name)
        return self.get((kind, name), partial(decode_record, form))

    def records(self, kind: str, form: type[_Decoded]) -> Iterator[tuple[str, _Decoded]]:
        """Those of a kind with their names, in the order in which they were written."""
        return ((name, self.record(kind, name, form)) for name in self.names(kind))

    def keyframe_ids(self) -> set[int]:
        """The ids of the keyframes in the map."""
        return set(map(int, self.names(KEYFRAME)))

    def keyframes(self, but: Collection[int] = ()) -> Iterator[Keyframe]:
        """The keyframes in the order of their arrival, but for some ids."""
        names = [name for name in self.names(KEYFRAME) if int(name) not in but]
        return (self.record(KEYFRAME, name, Keyframe) for name in names)

    def frames(self) -> Iterator[TrackedFrame]:
        """The frames that the checkpoint does not hold, in the order of their arrival."""
        return (frame for _, frame in self.records(FRAME, TrackedFrame))

    def legacy_state(self) -> dict[str, Array] | None:
        """The checkpoint of format 1 or 2, if that is the last."""
        return self.get((STATE, ""), decode_arrays) if self.is_legacy else None

    def note(self, name: str) -> str | None:
        """The text kept under a name, if any."""
        return self.get((NOTE, name), bytes.decode) if self.has(NOTE, name) else None

    def names(self, kind: str) -> list[str]:
        """Those of the records of a kind, in the order in which they were written."""
        with self._lock:
            return sorted(own := self._positions[kind], key=own.__getitem__)

    def _put(self, key: _Key, data: bytes) -> None:
        self._check_writable()
        self._last_position += 1
        self._positions[key[0]][key[1]] = self._last_position
        self._unwritten[key] = Row(self._last_position, *key, data)

    def _remove(self, keys: Iterable[_Key]) -> None:
        self._check_writable()
        for key in list(keys):
            if self._positions[key[0]].pop(key[1], None):
                self._unwritten[key] = None

    def _check_writable(self) -> None:
        if self.read_only:
            raise MapWriteError(f"the map {self.path} is open only for reading")

    def _apply(self, connection: sqlite3.Connection) -> None:
        rows = [(row.checksum, *row) for row in self._unwritten.values() if row]
        try:
            # Removals come first, so that the new rows can take their pages on a full disk.
            connection.executemany(
                "DELETE FROM records WHERE kind = ? AND name = ?", list(self._unwritten)
            )
            connection.executemany(
                "INSERT INTO records (checksum, position, kind, name, data) VALUES (?, ?, ?, ?, ?)",
                rows,
            )
            if connection.execute("PRAGMA user_version").fetchone()[0] != store_file.FORMAT_VERSION:
                connection.execute(f"PRAGMA user_version = {store_file.FORMAT_VERSION}")
            connection.commit()
        except BaseException:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise

    def _is_at(self, path: Path) -> bool:
        try:
            return self._file is not None and os.path.samestat(self._file, path.stat())
        except OSError:
            return False

    def _rewrite(self) -> None:
        """SQLite still reads a file that has lost its name, but no longer writes to it."""
        path, notice = self.path, f"{self.path} was renamed or deleted, so it was written again"
        if os.path.lexists(path):
            path = store_file.spare_path(path, time.time())
            notice = f"{self.path} was replaced by another file, so the map goes on in {path}"
        self._write_copy(path)
        try:
            connection, resources = store_file.open_checked(path, writer=True)
        except InputError as error:
            raise MapWriteError(str(error)) from error
        self._resources.close()
        self._connection, self._resources, self._file = connection, resources, path.stat()
        self.path = path
        self._notices.append(notice)
        self._unwritten.clear()

    def _write_copy(self, path: Path, spare: Path | None = None) -> None:
        """What is at `path` goes to `spare`, once the copy is whole."""
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as temporary:
                temporary.touch()
                self._copy_to(temporary)
                if spare:
                    try:
                        os.link(path, spare)  # so that `path` names a map at every moment
                    except OSError:
                        os.rename(path, spare)
                store_file.discard_journal(path)

    def _copy_to(self, empty_file: Path) -> None:
        self._connection.execute("PRAGMA query_only = False")
        try:
            self._connection.execute("VACUUM INTO ?", (str(empty_file),))
        finally:
            self._connection.execute(f"PRAGMA query_only = {self.read_only}")
        with closing(store_file.connect(empty_file)) as copy:
            copy.execute("PRAGMA journal_mode = MEMORY")
            self._apply(copy)

    def get(self, key: _Key, decode: Callable[[bytes], _Decoded]) -> _Decoded:
        """The record of a kind and name. InputError if it is missing or damaged."""
        try:
            with self._lock:
                if (row := self._unwritten.get(key)) is None:
                    row = store_file.read(self._connection, *key)
                if row is not None and row.position == self._positions[key[0]].get(key[1]):
                    return decode(row.data)
        except sqlite3.ProgrammingError:
            raise
        except Exception as error:  # from SQLite, zipfile, NumPy or a record's own checks
            raise store_file.damaged(self.path, f"{' '.join(key)}: {error!r}") from error
        raise InputError(f"the map {self.path} changed while it was being read")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.ProgrammingError:
        raise
    except (sqlite3.Error, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise MapWriteError(f"cannot write the map {path}: {cause}") from error
