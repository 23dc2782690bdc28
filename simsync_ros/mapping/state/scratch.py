"""A nameless temporary file that holds values for a while."""

import os
import pickle
import tempfile
import weakref
from collections import defaultdict
from typing import Any

_ON_DISK = "/var/tmp"  # where /tmp is often memory


class Scratch:
    """The file is made on the first write. A freed slot is used again for a value of its size."""

    def __init__(self) -> None:
        self._file, self._end = -1, 0
        self._slots: dict[int, tuple[int, int]] = {}  # offset and length, by key
        self._free: defaultdict[int, list[int]] = defaultdict(list)

    def put(self, key: int, value: object) -> bool:
        """Keep a value, and say whether the disk took it."""
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        free = self._free[room := _room(len(data))]
        offset = free[-1] if free else self._end
        try:
            if os.pwrite(self._opened(), data, offset) != len(data):
                return False
        except OSError:
            return False
        self._end += 0 if free else room
        del free[-1:]
        self._slots[key] = offset, len(data)
        return True

    def get(self, key: int) -> Any:
        """A value that was kept."""
        offset, length = self._slots[key]
        return pickle.loads(os.pread(self._file, length, offset))  # only what `put` wrote

    def drop(self, key: int) -> None:
        """Free a value's slot, if it has one."""
        if key in self._slots:
            offset, length = self._slots.pop(key)
            self._free[_room(length)].append(offset)

    def _opened(self) -> int:
        if self._file < 0:
            is_open = "TMPDIR" not in os.environ and os.access(_ON_DISK, os.W_OK)
            with tempfile.TemporaryFile(dir=_ON_DISK if is_open else None) as file:
                self._file = os.dup(file.fileno())
            weakref.finalize(self, os.close, self._file)
        return self._file


def _room(length: int) -> int:
    """Rounded up by at most a quarter, so that there are few sizes."""
    step = 1 << max(length.bit_length() - 3, 0)
    return -(-length // step) * step
