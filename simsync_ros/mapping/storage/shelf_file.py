"""The shelf in the map file. Its records can be deleted or damaged without harm to the map."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from simsync_ros.errors import InputError
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.paging import Page
from simsync_ros.mapping.state.shelf import Arrays, Entry, fingerprint
from simsync_ros.mapping.storage.codec import decode_arrays, encode_arrays
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import CACHE

_AT_ONCE = 8 * 10**6  # bytes in one transaction
_PACKAGES = "geometry", "mapping", "vision"


class ShelfFile:
    """Fills a graph's shelf from a map file when it is asked, and writes what is new."""

    def __init__(self, store: MapStore, graph: Graph) -> None:
        self._store, self._graph, self._lock = store, graph, threading.Lock()
        self._pages: WeakValueDictionary[str, Page[Arrays]] = WeakValueDictionary()  # by name
        graph.shelf.stored = self._entry

    def save(self, tidy: bool = False) -> bool:
        """Write some of what is new. Returns whether more can follow; not on a full disk.

        With `tidy`, the records of keyframes that have gone are dropped too.
        """
        shelf, known = self._graph.shelf, self._graph.vertices
        keys = list(shelf.unsaved)
        with self._lock:
            entries, changes = _encoded(self._graph, keys)
            for key, topic in keys[: len(entries)]:
                shelf.unsaved.pop((key, topic), None)
            if tidy:
                ids = set(map(str, known))
                changes |= {n: None for n in self._store.names(CACHE) if n.split(" ")[0] not in ids}
                for gone in shelf.entries.keys() - known.keys():
                    shelf.forget(gone)
            for name in changes:
                if (page := self._pages.pop(name, None)) is not None:
                    page.read_by(None)  # a layer may still want it
            written = self._store.put_cache(changes)
            for (key, topic), entry in zip(keys, entries, strict=False):
                if entry and written:
                    self._bind(f"{key} {topic}", entry.page)
                if entry and (not written or shelf.entries.get(key, {}).get(topic) is not entry):
                    shelf.unsaved[key, topic] = None
        return written and bool(shelf.unsaved)

    def release(self) -> None:
        """Read everything, so that the shelf no longer needs the file."""
        for name in self._store.names(CACHE):
            key, _, topic = name.partition(" ")
            if key.isdecimal() and (entry := self._graph.shelf.get(int(key), topic)):
                entry.page.read_by(None)
        for page in list(self._pages.values()):
            page.read_by(None)
        self._graph.shelf.stored = None

    def _entry(self, key: int, topic: str) -> Entry | None:
        if not self._store.has(CACHE, name := f"{key} {topic}"):
            return None
        with self._lock, suppress(InputError, ValueError):
            source, facts, layout, summary, *bulk = self._read(name)
            if source.tolist() == _source():
                page = Page(tuple(bulk))
                if bulk:
                    self._bind(name, self._graph.paged(page))
                return Entry(facts, layout, summary, page)
        return None

    def _read(self, name: str, first: int = 0) -> Arrays:
        return tuple(self._store.get((CACHE, name), decode_arrays).values())[first:]

    def _bind(self, name: str, page: Page[Arrays]) -> None:
        self._pages[name] = page
        page.read_by(partial(self._read, name, 4))


def copy_shelf(store: MapStore, graph: Graph) -> None:
    """Write what is on a shelf into another file, as far as the disk has room."""
    keys = [(key, topic) for key, own in graph.shelf.entries.items() for topic in own]
    while keys:
        entries, changes = _encoded(graph, keys)
        keys = keys[len(entries) :] if store.put_cache(changes) else []


def _encoded(
    graph: Graph, keys: Iterable[tuple[int, str]]
) -> tuple[list[Entry | None], dict[str, bytes | None]]:
    """The entries at the first few keys, and their records. None if the keyframe has gone."""
    entries, changes, size = list[Entry | None](), dict[str, bytes | None](), 0
    for key, topic in keys:
        entry = graph.shelf.entries.get(key, {}).get(topic) if key in graph.vertices else None
        entries.append(entry)
        if entry:
            parts = np.array(_source()), entry.facts, entry.layout, entry.summary, *entry.page.get()
            data = encode_arrays({str(number): part for number, part in enumerate(parts)})
            changes[f"{key} {topic}"] = data
            if (size := size + len(data)) > _AT_ONCE:
                break
    return entries, changes


@cache
def _source() -> int:
    """What other code has worked out may differ, so a record names the code that made it."""
    root = Path(__file__).parents[2]
    files = sorted(file for package in _PACKAGES for file in (root / package).rglob("*.py"))
    return fingerprint(*(np.fromfile(file, np.uint8) for file in files))
