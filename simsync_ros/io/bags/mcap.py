"""MCAP files (mcap.dev/spec), also those that end before their index, as a killed recorder's do."""

import heapq
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Generator, Iterator
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import lz4.frame

from simsync_ros.errors import InputError
from simsync_ros.io.bags.storage import MAX_RECORD_BYTES, Channel, Record, zstd

_MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS, _DATA_END = 3, 4, 5, 6, 8, 11, 15
_PREFIX = struct.Struct("<BQ")  # of every record: its kind and length
_FOOTER = struct.Struct("<BQQQI8s")
_MESSAGE_HEADER = struct.Struct("<HIQQ")
_STATISTICS_HEADER_BYTES = 42
_SPAN_BYTES = 1 << 22


@dataclass
class _Span:
    """A chunk, or a run of messages outside chunks."""

    start_ns: int
    offset: int
    end: int
    channels: set[int] = field(default_factory=set)


class McapStorage:
    """Read by its summary if that is complete, and else by walking through it once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._schemas: dict[int, str] = {}
        self._topics: dict[int, tuple[str, int]] = {}
        self._counts: Counter[int] = Counter()
        self._spans: list[_Span] = []
        size = path.stat().st_size
        with open(path, "rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InputError("it does not start like an MCAP file")
            file.seek(max(size - _FOOTER.size, 0))
            _, _, summary, _, _, magic = _FOOTER.unpack(file.read().rjust(_FOOTER.size))
            self.is_cut = magic != _MAGIC
            if not self.is_cut and summary:
                self._read_summary(file, summary, size - _FOOTER.size)
            is_indexed = self._spans and all(span.channels for span in self._spans)
            if not (is_indexed and self._counts and self._topics and self._schemas):
                try:
                    self._walk(file, size)
                except (
                    InputError,
                    struct.error,
                    zstd.ZstdError,
                    RuntimeError,
                ):  # the last is lz4's
                    # A power cut can leave the last chunk at its full length and half written.
                    if not (self.is_cut and self._spans):
                        raise
        self._spans.sort(key=lambda span: (span.start_ns, span.offset))
        self.channels: dict[str, Channel] = {}
        for channel, (topic, schema) in self._topics.items():
            count = self._counts[channel] + self.channels.get(topic, Channel("", 0)).messages
            self.channels[topic] = Channel(self._schemas.get(schema, ""), count)

    def records(self, topics: Collection[str]) -> Generator[Record, None, None]:
        """The messages of these topics by time. Chunks that hold none of them are not read."""
        wanted = {channel for channel, (topic, _) in self._topics.items() if topic in topics}
        waiting: list[tuple[int, int, Record]] = []
        order = 0
        with open(self._path, "rb") as file:
            for span in (span for span in self._spans if span.channels & wanted):
                while waiting and waiting[0][0] <= span.start_ns:
                    yield heapq.heappop(waiting)[2]
                for _, _, kind, body in _unchunked(file, span.offset, span.end):
                    channel, time_ns = _about(body) if kind == _MESSAGE else (None, 0)
                    if channel in wanted:
                        data = body[_MESSAGE_HEADER.size :]
                        record = Record(time_ns, self._topics[channel][0], data)
                        heapq.heappush(waiting, (time_ns, order := order + 1, record))
        while waiting:
            yield heapq.heappop(waiting)[2]

    def _read_summary(self, file: BinaryIO, offset: int, end: int) -> None:
        for _, _, kind, body in _unchunked(file, offset, end):
            if kind == _CHUNK_INDEX:
                start_ns, _, start, length = struct.unpack_from("<4Q", body)
                self._spans.append(_Span(start_ns, start, start + length, set(_by_id(body, 32))))
            elif kind == _STATISTICS:
                self._counts = Counter(_by_id(body, _STATISTICS_HEADER_BYTES))
            else:
                self._declare(kind, body)

    def _walk(self, file: BinaryIO, size: int) -> None:
        self._spans, self._counts = [], Counter()
        for offset, end, kind, body in _unchunked(file, len(_MAGIC), size):
            if kind != _MESSAGE:
                self._declare(kind, body)
                continue
            channel, time_ns = _about(body)
            span = self._spans[-1] if self._spans else None
            if span is None or (end > span.end and end - span.offset > _SPAN_BYTES):
                self._spans.append(span := _Span(time_ns, offset, end))
            span.start_ns, span.end = min(span.start_ns, time_ns), end
            span.channels.add(channel)
            self._counts[channel] += 1

    def _declare(self, kind: int, body: bytes) -> None:
        if kind == _SCHEMA:
            self._schemas[struct.unpack_from("<H", body)[0]] = _text(body, 2)
        elif kind == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            self._topics[channel] = _text(body, 4), schema


def _unchunked(file: BinaryIO, offset: int, end: int) -> Iterator[tuple[int, int, int, bytes]]:
    """Each whole record's kind and body, after the place of the outermost record that holds it."""
    for start, stop, kind, body, is_whole in _records(file, offset, end):
        if kind == _CHUNK:
            content = _unpacked(body, is_whole)
            inner = _records(BytesIO(content), 0, len(content))
            yield from ((start, stop, *record[2:4]) for record in inner if record[4])
        elif is_whole:
            yield start, stop, kind, body


def _records(file: BinaryIO, offset: int, end: int) -> Iterator[tuple[int, int, int, bytes, bool]]:
    while offset + _PREFIX.size <= end:
        file.seek(offset)
        kind, length = _PREFIX.unpack(file.read(_PREFIX.size))
        if kind in (0, _DATA_END):  # after a power cut, a file may end in zeros
            return
        present = min(length, end - offset - _PREFIX.size)
        if present > MAX_RECORD_BYTES:
            raise InputError(f"a record is past the limit of {MAX_RECORD_BYTES / 1e9:g} GB")
        stop = offset + _PREFIX.size + present
        yield offset, stop, kind, file.read(present), present == length
        offset = stop


def _unpacked(chunk: bytes, is_whole: bool) -> bytes:
    """The records in a chunk; of one that is cut, as many bytes as can be had."""
    if not is_whole and len(chunk) < 48:
        return b""
    size, checksum, name_length = struct.unpack_from("<QII", chunk, 16)
    if size > MAX_RECORD_BYTES:
        raise InputError(f"a chunk unpacks to more than the limit of {MAX_RECORD_BYTES / 1e9:g} GB")
    compression, content = _text(chunk, 28), chunk[40 + name_length :]
    if compression == "zstd":
        content = zstd.ZstdDecompressor().decompress(content, size)
    elif compression == "lz4":
        content = lz4.frame.LZ4FrameDecompressor().decompress(content, size)
    elif compression:
        raise InputError(f"the compression {compression[:20]!r} is neither zstd nor lz4")
    if is_whole and checksum and zlib.crc32(content) != checksum:
        raise InputError("a chunk does not have its checksum")
    return content


def _about(message: bytes) -> tuple[int, int]:
    channel, _, time_ns, _ = _MESSAGE_HEADER.unpack_from(message)
    return channel, time_ns


def _text(body: bytes, offset: int) -> str:
    return _sized(body, offset).decode(errors="replace")


def _by_id(body: bytes, offset: int) -> dict[int, int]:
    return dict(struct.iter_unpack("<HQ", _sized(body, offset)))


def _sized(body: bytes, offset: int) -> bytes:
    return body[offset + 4 : offset + 4 + struct.unpack_from("<I", body, offset)[0]]
