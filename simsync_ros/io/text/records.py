"""Large text files of short records, plain or compressed, as g2o and BAL files come."""

import bz2
import gzip
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import (
    MEGABYTE,
    decode,
    lines,
    read_bytes,
    refuse_empty_column,
    split,
)

MAX_BYTES = 100 * MEGABYTE  # before and after unpacking
MAX_LINES = 5_000_000
_LONGEST_LINE = 10_000


def read_packed_text(path: Path | str) -> str:
    """The text of a plain, bz2 or gzip file. Unpacking stops at the limit."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((b"BZh", b"\x1f\x8b")):
        packed = BytesIO(data)
        try:
            with bz2.open(packed) if data.startswith(b"BZh") else gzip.open(packed) as file:
                data = file.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is truncated or damaged ({error})") from error
        if len(data) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES // MEGABYTE} MB")
    return decode(data, path)


def records(text: str, path: Path | str) -> Iterator[tuple[int, list[str]]]:
    """The number and fields of each line that is neither empty nor a comment."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES} lines")
    for line_number, line in lines(text):
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{path}, line {line_number}: longer than the limit of {_LONGEST_LINE} characters"
            )
        if fields := split(line):
            refuse_empty_column(text, fields, path)
            yield line_number, fields
