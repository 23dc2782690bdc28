"""Index files, which give each image file its stamp."""

import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import MEGABYTE, lines, read_text, shown
from simsync_ros.io.text.tables import NANOSECONDS, stamp_ns, starts_like_number

MAX_INDEX_BYTES = 64 * MEGABYTE
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")

_LONGEST_LINE = 5000
_LONGEST_PREAMBLE = 1 << 16
_CELL = r"""\s*("[^"]*"|'[^']*'|[^{0}]*)\s*(?:{0}|$)"""
_WORD = re.compile(r"""("[^"]*"|'[^']*'|\S+)""")
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,]+([eE][-+]?\d+)?")
_DECIMAL_COMMA_FIRST = re.compile(r"\d+,\d+\s")
_STAMP_COLUMN = re.compile(r"(?:time[ _]?stamp|stamp|time|t|ts)[\s_\[(]*(|s|sec|[mun]s)[\])]?")
_UNITS_NS = {"": None, "s": NANOSECONDS, "sec": NANOSECONDS, "ms": 10**6, "us": 1000, "ns": 1}
_LONGEST_COUNT = 9  # digits; a longer whole number is a date


class Entry(NamedTuple):
    """An image file and when it was taken."""

    stamp_ns: int
    path: Path


def read_index(index: Path, folder: Path, unit_ns: int | None = None) -> list[Entry]:
    """Rows with a stamp and a file name relative to `folder`, sorted by time.

    A header may name the stamp's column and its unit; `unit_ns` is the one that the layout fixes.
    """
    text = read_text(index, MAX_INDEX_BYTES)
    entries: list[Entry] = []
    place = None
    for line_number, line in lines(text):
        where = f"{index}, line {line_number}"
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{where}: longer than the limit of {_LONGEST_LINE} characters")
        cells = _cells(line)
        name = next((cell for cell in cells if cell.lower().endswith(IMAGE_SUFFIXES)), None)
        if place is None and name is None and not starts_like_number(cells[0]):
            continue
        if name is None and len(cells) == 2:
            name = cells[1]  # OpenCV reads more formats than a folder is searched for
        if name is None or len(cells) < 2 or (place or 0) >= len(cells):
            raise InputError(f"{where}: expected `timestamp filename`, found {shown(line)}")
        if place is None:
            preamble = text[:_LONGEST_PREAMBLE].split("\n")[: line_number - 1]
            place, named_unit = _stamp_column(preamble, cells, cells.index(name), where)
            unit_ns = named_unit or unit_ns
        stamp = stamp_ns(cells[place], index, line_number, unit_ns)
        entries.append(Entry(stamp, _locate(folder, name.replace("\\", "/"))))
    if not entries:
        raise InputError(f"{index} lists no images (rows of: timestamp filename)")
    return sorted(entries, key=lambda entry: entry.stamp_ns)


def _cells(line: str) -> list[str]:
    """Unlike a table of numbers, a row may hold spaces and commas in its file name."""
    line = re.split(r"\s#", line, maxsplit=1)[0].rstrip(",; \t")
    first = re.search(r"""[,;|\t]|(?<=[\d"']) +(?![ ,;|])""", line)
    is_spaced = bool(first and first[0][0] == " " and _NUMBER.fullmatch(line[: first.start()]))
    separator = next((mark for mark in ";|\t," if mark in line), None)
    if separator and not is_spaced and not (separator == "," and _DECIMAL_COMMA_FIRST.match(line)):
        cells = re.findall(_CELL.format(re.escape(separator)), line)[:-1]
    else:
        cells = _words(line)
    return [cell.strip().strip("\"'") for cell in cells] or [""]


def _words(line: str) -> list[str]:
    """The words of a row, with those from the first label to the image's suffix as one."""
    words = list(_WORD.finditer(line))
    texts = [word[0] for word in words]
    last = next((k for k, text in enumerate(texts) if text.lower().endswith(IMAGE_SUFFIXES)), None)
    if last is None:
        return texts
    first = next(k for k, text in enumerate(texts) if not _NUMBER.fullmatch(text.strip("\"'")))
    first = max(first, min(1, last)) if starts_like_number(texts[0]) else first
    return [*texts[:first], line[words[first].start() : words[last].end()], *texts[last + 1 :]]


def _stamp_column(
    preamble: list[str], cells: list[str], name_place: int, where: str
) -> tuple[int, int | None]:
    """The place of the stamps, and their unit if a header gives it."""
    for line in reversed(preamble):
        header = _cells(re.sub(r"\s+(?=[\[(])", "", line[:_LONGEST_LINE].lstrip("#%/ \t").lower()))
        for place, label in enumerate(header if len(header) == len(cells) else ()):
            if place != name_place and (found := _STAMP_COLUMN.fullmatch(label)):
                return place, _UNITS_NS[found[1]]
    numbers = [place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    if len(numbers) <= 1:
        return (numbers[0] if numbers else int(name_place == 0)), None
    is_count = cells[0].isdigit() and len(cells[0]) <= _LONGEST_COUNT
    if numbers[0] == 0 and name_place == 1 and not is_count:
        return 0, None  # TUM's order, with further columns after it
    raise InputError(
        f"{where}: several columns could be the stamp; add a header that calls one `timestamp`"
    )


def _locate(folder: Path, name: str) -> Path:
    """An absolute path that does not exist here is taken to be from before the folder moved."""
    if re.match(r"/|[A-Za-z]:/", name) and not os.path.exists(name):
        moved = folder.joinpath(*PurePosixPath(name).parts[-2:])
        if os.path.exists(moved):
            return moved
    return folder / name
