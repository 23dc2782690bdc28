"""A map on disk: keyframes and tracked frames as they arrive, and a checkpoint of the mapper.

Every write is one transaction, so the file is a whole map after a crash or on a full disk.
"""

import sqlite3
import threading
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
    encode_arrays,
    encode_record,
)
from simsync_ros.mapping.storage.store_file import FRAME, KEYFRAME, NOTE, STATE, Row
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
    """

    def __init__(self, path: Path | str, read_only: bool = False) -> None:
        self.path = Path(path).resolve()
        self.read_only = read_only
        if not read_only and not self.path.exists():
            with _writing(self.path):
                store_file.create(self.path)
        self._connection, self._resources = store_file.open_checked(self.path, not read_only)
        self._lock = threading.RLock()
        self._unwritten: dict[_Key, Row | None] = {}  # None stands for a removal
        found = self._connection.execute("SELECT kind, name, position FROM records")
        self._positions: dict[_Key, int] = {(kind, name): place for kind, name, place in found}
        self._last_position = max(self._positions.values(), default=0)

    def __enter__(self) -> "MapStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Write what is waiting, and release the file even if that fails."""
        with self._lock, self._resources:
            try:
                self.flush()
            finally:
                self._unwritten.clear()

    def add_keyframe(self, keyframe: Keyframe) -> int:
        """Put a keyframe on disk, unless its id is there already, and return its position."""
        with self._lock:
            key = (KEYFRAME, str(keyframe.id))
            if key not in self._positions:
                self._put(key, encode_record(keyframe))
            self.flush()
            return self._positions[key]

    def add_frame(self, frame: TrackedFrame) -> int:
        """Add a frame to the next batch that is written, and return its position."""
        with self._lock:
            if len(self._unwritten) < _MAX_UNWRITTEN:
                self._put((FRAME, str(self._last_position + 1)), encode_record(frame))
            else:
                self._last_position += 1
            if self._last_position % _FRAMES_PER_WRITE == 0:
                self.flush()
            return self._last_position

    def remove_keyframe(self, keyframe_id: int) -> None:
        """Take back a keyframe that the mapper could not use and no checkpoint refers to."""
        with self._lock:
            self._remove([(KEYFRAME, str(keyframe_id))])
            self.flush()

    def checkpoint(
        self, state: Mapping[str, Array], keyframe_ids: Collection[int], through: int | None = None
    ) -> None:
        """Store the mapper's state, and drop the frames and culled keyframes that it replaces.

        `through` is the position of the last record that the mapper has seen; by default all.
        """
        with self._lock:
            if unknown := set(keyframe_ids) - self.keyframe_ids():
                raise ValueError(f"keyframe {min(unknown)} is in the state but was never stored")
            data = encode_arrays(state)
            through = self._last_position if through is None else through
            kept = {(KEYFRAME, str(keyframe_id)) for keyframe_id in keyframe_ids}
            self._remove(
                key
                for key, position in self._positions.items()
                if key[0] in (KEYFRAME, FRAME) and position <= through and key not in kept
            )
            self._put((STATE, ""), data)
            self.flush()

    def set_note(self, name: str, text: str) -> None:
        """Keep a text with the map."""
        with self._lock:
            self._put((NOTE, name), text.encode())
            self.flush()

    def flush(self) -> None:
        """Put every change so far on disk, or raise MapWriteError."""
        with self._lock:
            if self._unwritten:
                with _writing(self.path):
                    self._apply(self._connection)
                self._unwritten.clear()

    def save_as(self, path: Path | str) -> None:
        """Write a compact copy, with the changes that this file's disk had no room for.

        Only a sound map is replaced; anything else at `path` is an InputError.
        """
        path = Path(path).resolve()
        with self._lock, ExitStack() as stack:
            if path.exists():
                if path.samefile(self.path):
                    return self.flush()
                stack.enter_context(store_file.open_checked(path, writer=True)[1])
            with _writing(path), replacing(path) as temporary:
                temporary.touch()
                self._copy_to(temporary)
                store_file.discard_journal(path)

    def keyframe_ids(self) -> set[int]:
        """The ids of the keyframes in the map."""
        with self._lock:
            return {int(name) for kind, name in self._positions if kind == KEYFRAME}

    def keyframes(self) -> Iterator[Keyframe]:
        """The keyframes in the order of their arrival."""
        return self._all(KEYFRAME, partial(decode_record, Keyframe))

    def frames(self) -> Iterator[TrackedFrame]:
        """The frames that the checkpoint does not hold, in the order of their arrival."""
        return self._all(FRAME, partial(decode_record, TrackedFrame))

    def state(self) -> dict[str, Array] | None:
        """The last checkpoint, if there was one."""
        return self._get((STATE, ""), decode_arrays)

    def note(self, name: str) -> str | None:
        """The text kept under a name, if any."""
        return self._get((NOTE, name), bytes.decode)

    def _put(self, key: _Key, data: bytes) -> None:
        self._check_writable()
        self._last_position += 1
        self._positions[key] = self._last_position
        self._unwritten[key] = Row(self._last_position, *key, data)

    def _remove(self, keys: Iterable[_Key]) -> None:
        self._check_writable()
        for key in list(keys):
            if self._positions.pop(key, None):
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

    def _copy_to(self, empty_file: Path) -> None:
        with closing(store_file.connect(self.path)) as source:
            source.execute("VACUUM INTO ?", (str(empty_file),))
        with closing(store_file.connect(empty_file)) as copy:
            copy.execute("PRAGMA journal_mode = MEMORY")
            self._apply(copy)

    def _all(self, kind: str, decode: Callable[[bytes], _Decoded]) -> Iterator[_Decoded]:
        with self._lock:
            keys = sorted((place, key) for key, place in self._positions.items() if key[0] == kind)
        return (record for _, key in keys if (record := self._get(key, decode)) is not None)

    def _get(self, key: _Key, decode: Callable[[bytes], _Decoded]) -> _Decoded | None:
        with self._lock:
            if key not in self._positions:
                return None
            try:
                if row := self._unwritten.get(key):
                    return decode(row.data)
                query = "SELECT data FROM records WHERE kind = ? AND name = ?"
                found = self._connection.execute(query, key).fetchall()
                if found:
                    return decode(found[0][0])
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
