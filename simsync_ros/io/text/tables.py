"""Columns of numbers and time stamps in text, below an optional title and header."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NoReturn

from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import lines, number, refuse_empty_column, shown, split

NANOSECONDS = 10**9

_STARTS_LIKE_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\.?\d|(nan|inf|infinity)$)", re.IGNORECASE)
_UNIT = re.compile(r"\[[^][]*\]|\([^()]*\)")
_LONGEST_PREAMBLE = 1 << 16
# Seconds past the first bound overflow 64 bits of nanoseconds. From the second on, a number can
# only be a date in nanoseconds; milliseconds and microseconds lie between the two.
_MAX_SECONDS = 9 * 10**9
_MIN_NANOSECONDS = 10**17


def starts_like_number(field: str) -> bool:
    """Whether a field is meant as a number, even a malformed one, rather than as a label."""
    return _STARTS_LIKE_NUMBER.match(field) is not None


def table(
    text: str, path: Path | str, columns: Sequence[str], *, further_columns: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the wanted fields of each row.

    Each of `columns` lists one column's names in letters and digits, separated by `|`.
    A header that names them all decides their places. Otherwise they come first, in this order,
    and others may follow only with `further_columns`.
    """
    wanted = [column.split("|") for column in columns]
    places: list[int] | None = None
    widths = range(0)
    heading: list[str] = []
    for line_number, line in lines(text):
        if not (fields := split(line)):
            continue
        if places is None:
            if _is_heading(fields, len(wanted)):
                heading = fields
                continue
            if len(heading) < len(fields) and None not in _places(heading, wanted):
                # Row labels or decimal commas would shift every column.
                refuse_empty_column(text, fields, path)
                _refuse_row(fields, f"{len(heading)} like the header", path, line_number)
            preamble = text[:_LONGEST_PREAMBLE].split("\n")[: line_number - 1]
            # `split` drops empty cells at the end, which a header still counts.
            cells = len(fields) + len(re.findall("[,;]", line[len(line.rstrip(',; "')) :]))
            places, named = _named_places(preamble, wanted, range(len(fields), cells + 1), path)
            width = max(len(fields), len(wanted)) if further_columns else len(wanted)
            widths = range(min(len(fields), named), named + 1) if named else range(width, width + 1)
            if named and max(places) >= len(fields):
                name = wanted[places.index(max(places))][0]
                raise InputError(f"{path}, line {line_number}: the column {name} is empty")
        if len(fields) not in widths:
            refuse_empty_column(text, fields, path)
            names, width = " ".join(names[0] for names in wanted), widths[-1]
            expected = f"{width} ({names})" if width == len(wanted) else f"{width} like the first"
            _refuse_row(fields, expected, path, line_number)
        chosen = [fields[place] for place in places]
        if "" in chosen:
            refuse_empty_column(text, fields, path)
        yield line_number, chosen


def stamp_ns(field: str, path: Path | str, line_number: int, unit_ns: int | None = None) -> int:
    """A stamp in a known unit, or else in seconds or as a date in nanoseconds, with every digit."""
    value = number(field, path, line_number)
    unit = unit_ns or (1 if value >= _MIN_NANOSECONDS else NANOSECONDS)
    if not 0 <= value * unit < _MAX_SECONDS * NANOSECONDS:
        kind = "a time from 1970 to 2255" if unit_ns else "a time in seconds"
        raise InputError(f"{path}, line {line_number}: {shown(field)} is not {kind}")
    # Zero can be written with an exponent that Decimal does not take.
    return round(Decimal(field.replace("\N{MINUS SIGN}", "-")) * unit) if value else 0


def stamp_text(stamp_ns: int) -> str:
    """A stamp in seconds, with TUM's six decimals unless it needs nine."""
    seconds, nanoseconds = divmod(abs(stamp_ns), NANOSECONDS)
    return f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d}".removesuffix("000")


def _is_heading(fields: list[str], width: int) -> bool:
    """A first row with one bad value must not pass for a title and vanish."""
    numbers = sum(map(starts_like_number, fields))
    return not starts_like_number(fields[0]) and numbers < max(width - 1, len(fields) / 2)


def _named_places(
    preamble: list[str], wanted: list[list[str]], widths: range, path: Path | str
) -> tuple[list[int], int]:
    """The places of the wanted columns, and how many a header names; 0 if there is none."""
    usual = list(range(len(wanted)))
    for line in reversed(preamble):
        line = _UNIT.sub("", line).lstrip("#%/ \t").rstrip(",; \t")
        header = re.split("[,;|]", line) if re.search("[,;|]", line) else line.split()
        if len(header) not in widths:
            continue
        places = _places(header, wanted)
        if None not in places:
            return [place or 0 for place in places], len(header)
        known = [(place, k) for k, place in enumerate(places) if place is not None]
        if len(known) > 1 and any(place != k for place, k in known):
            names = " ".join(names[0] for names in wanted)
            raise InputError(
                f"{path}: the header is not in the order `{names}`, and has no column "
                f"{wanted[places.index(None)][0]}"
            )
    return usual, 0


def _places(header: list[str], wanted: list[list[str]]) -> list[int | None]:
    """Names count by their letters and digits alone."""
    labels = [re.sub("[^a-z0-9]", "", label.lower()) for label in header]
    return [next((labels.index(n) for n in names if n in labels), None) for names in wanted]


def _refuse_row(fields: list[str], expected: str, path: Path | str, line_number: int) -> NoReturn:
    for field in fields:
        number(field, path, line_number)
    raise InputError(f"{path}, line {line_number}: found {len(fields)} values, expected {expected}")
