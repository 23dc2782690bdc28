"""Bulky values that leave memory when it is short, and come back when they are asked for."""

import itertools
import threading
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from simsync_ros.config import MappingConfig
from simsync_ros.mapping.state.scratch import Scratch
from simsync_ros.mapping.state.turns import give_way

_Value = TypeVar("_Value")
_OBJECT_BYTES = 150


class Page(Generic[_Value]):
    """A value that never changes. It stays in memory until a `Cache` manages the page."""

    __slots__ = ("__weakref__", "_cache", "_key", "_read", "_used", "_value")

    def __init__(self, value: _Value | None = None, read: Callable[[], _Value] | None = None):
        """Give the value, or what reads it from the map file."""
        self._value, self._read = value, read
        self._cache: Cache | None = None
        self._key, self._used = 0, False

    def get(self) -> _Value:
        """The value."""
        give_way()
        self._used = True
        if (value := self._value) is not None:
            return value
        assert self._read is not None
        return self._read() if self._cache is None else self._cache.load(self)

    def read_by(self, read: Callable[[], _Value] | None) -> None:
        """Say how the map file gives the value from now on. None: it is about to drop it."""
        if self._cache is not None:
            self._cache.rebind(self, read)

    def __del__(self) -> None:
        if self._cache is not None:
            self._cache.dropped.append(self._key)


class Cache:
    """Keeps the most recently used pages in memory, up to a size. Safe for several threads.

    A page that the map file does not hold goes to a temporary file. If that cannot be written, the
    page stays in memory.
    """

    def __init__(self, megabytes: float = MappingConfig().cache_size) -> None:
        self.megabytes = megabytes
        self.bytes_held = 0
        self.dropped: deque[int] = deque()  # the garbage collector must not take the lock
        self._held: OrderedDict[int, tuple[weakref.ref[Page[Any]], int]] = OrderedDict()
        self._keys = itertools.count(1)
        self._scratch = Scratch()
        self._lock = threading.RLock()

    def manage(self, page: Page[_Value]) -> Page[_Value]:
        """Take charge of a page, unless some cache has."""
        with self._lock:
            if page._cache is None:
                page._cache, page._key = self, next(self._keys)
                if page._value is not None:
                    self._hold(page)
        return page

    def load(self, page: Page[_Value]) -> _Value:
        """Bring a page back."""
        with self._lock:
            if (value := page._value) is None:
                assert page._read is not None
                value = page._value = page._read()
                self._hold(page)
            return value

    def rebind(self, page: Page[_Value], read: Callable[[], _Value] | None) -> None:
        """See `Page.read_by`."""
        with self._lock:
            if read is None and page._value is None:
                assert page._read is not None
                page._value, page._read = page._read(), None
                self._hold(page)
            else:
                page._read = read
                self._scratch.drop(page._key)

    def _hold(self, page: Page[Any]) -> None:
        while self.dropped:
            self._scratch.drop(key := self.dropped.popleft())
            self.bytes_held -= self._held.pop(key, (None, 0))[1]
        self._held[page._key] = weakref.ref(page), (size := _size(page._value))
        self.bytes_held += size
        page._used = False
        while self.bytes_held > 1e6 * self.megabytes and len(self._held) > 1:
            key, (reference, size) = self._held.popitem(last=False)
            if (oldest := reference()) is not None and oldest._used:
                oldest._used, self._held[key] = False, (reference, size)  # a second chance
                continue
            self.bytes_held -= size
            if oldest is not None and (oldest._read is not None or self._spill(oldest)):
                oldest._value = None

    def _spill(self, page: Page[Any]) -> bool:
        if self._scratch.put(page._key, page._value):
            page._read = partial(self._scratch.get, page._key)
        return page._read is not None


def _size(value: object) -> int:
    if isinstance(value, np.ndarray):
        return _OBJECT_BYTES + value.nbytes
    if isinstance(value, bytes):
        return len(value)
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return _OBJECT_BYTES + sum(map(_size, parts))
