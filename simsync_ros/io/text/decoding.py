"""Text files as editors, shells and spreadsheets save them. The one place that decodes text."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from simsync_ros.errors import InputError

MEGABYTE = 10**6

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's failed cell, such as #N/A, must not turn its row into a comment.
_HASH = r"#(?!N/A|(?:VALUE|REF|NUM|NULL|DIV/0)!|NAME\?)"
_COMMENT = re.compile(f'"?({_HASH}|%|//)')
_PUNCTUATION = re.compile(r"""[,;|"'#]""")
_TRAILING_COMMENT = re.compile(rf"\s{_HASH}.*")
_SPACE_BETWEEN_VALUES = re.compile(r"""[\d"']\s+["']?[-+.\d]""")
_QUOTE_BESIDE_COMMA = re.compile(r'",|, ?"')
_CELL = re.compile(r',\s*("[^"]*"(?=\s*(?:,|$))|[^,]*)')
_DIGITS_AROUND_COMMA = re.compile(r"\d,\d")
_FENCE = re.compile(r"^[ \t]*```[\w+-]*[ \t]*$", re.MULTILINE)
# A whole cell, between semicolons, tabs or the ends of a line, that is a number with this mark.
_DECIMAL_CELL = r"""(?<![^;\t\n]) *"?[-+\u2212]?\d+{}\d+(?:[eE][-+]?\d+)?"? *(?![^;\t\n])"""
_COMMA_CELL, _POINT_CELL = (re.compile(_DECIMAL_CELL.format(mark)) for mark in (",", r"\."))
_COMMA_CELL_IN_ROW = re.compile(r"""\d,\d+(?:[eE][-+]?\d+)?"? *[;\t]|[;\t] *"?[-+\u2212]?\d+,\d""")
_MAYBE_THOUSANDS = re.compile(r"\D*[1-9]\d{0,2},\d{3}\D*")
_SHOWN_CHARACTERS = 40


def read_bytes(path: Path | str, max_bytes: int) -> bytes:
    """The content of a file or pipe. One past `max_bytes` is refused without reading it all."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > max_bytes else file.read(size + 1)
            if len(data) > size:  # a pipe has no size
                data += file.read(max(max_bytes - size, 0))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if max(size, len(data)) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / MEGABYTE:g} MB")
    return data


def decode(data: bytes, path: Path | str) -> str:
    """UTF-8, UTF-16 or UTF-32 as text whose lines end in a line feed. `path` is for messages.

    Bytes of a legacy code page become U+FFFD: harmless in a comment, and an error in a value.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut short or is not {encoding.upper()} text") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    # Joining files leaves marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text) if "```" in text else text  # pasted from Markdown


def read_text(path: Path | str, max_bytes: int) -> str:
    """The decoded content of a text file of at most `max_bytes`."""
    return decode(read_bytes(path, max_bytes), path)


def lines(text: str) -> Iterator[tuple[int, str]]:
    """The number and trimmed text of each line that is neither empty nor a comment."""
    for line_number, line in enumerate(_with_decimal_points(text).split("\n"), start=1):
        line = line.strip()
        if line.strip(',;" \t') and not _COMMENT.match(line):
            yield line_number, line


def rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and fields of each line that is neither empty nor a comment."""
    for line_number, line in lines(text):
        if fields := split(line):
            yield line_number, fields


def split(line: str) -> list[str]:
    """The unquoted fields between semicolons, bars, commas or white space.

    A comma inside a number stays there when something else separates the fields, so that
    `number` can refuse it. An empty field is kept, except at the end.
    """
    if not _PUNCTUATION.search(line):
        return line.split()
    line = _TRAILING_COMMENT.sub("", line).strip(" \t").rstrip(",; \t")
    if ";" in line or "|" in line:
        cells = re.split("[;|]", line)
    elif _QUOTE_BESIDE_COMMA.search(line):
        cells = _CELL.findall(f",{line}")
    elif _DIGITS_AROUND_COMMA.search(line) and _SPACE_BETWEEN_VALUES.search(line):
        cells = [line]
    else:
        cells = line.split(",")
    fields = [field.strip("\"'") for cell in cells for field in cell.split() or [""]]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def number(field: str, path: Path | str, line_number: int) -> float:
    """The finite value of a field, or an InputError that names the line and the value."""
    try:
        value = float(field.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if math.isfinite(value) and "_" not in field:
        return value
    if not field:
        cause = "a value is missing"
    elif _DIGITS_AROUND_COMMA.search(field):
        cause = f"{shown(field)} has a comma; write numbers with a decimal point and no grouping"
    else:
        cause = f"{shown(field)} is not a finite number"
    raise InputError(f"{path}, line {line_number}: {cause}")


def refuse_empty_column(text: str, fields: list[str], path: Path | str) -> None:
    """If one of a row's `fields` is empty, and so is its whole column, raise an InputError."""
    if "" in fields:
        place = fields.index("")
        filled = (row for _, row in rows(text) if place < len(row) and row[place])
        if all(not any(field[-1:].isdigit() for field in row[place:]) for row in filled):
            raise InputError(f"{path}: column {place + 1} is empty; fill it or remove it")


def shown(value: str) -> str:
    """A value from a file, quoted and short enough for a one-line message."""
    return repr(value if len(value) <= _SHOWN_CHARACTERS else value[:_SHOWN_CHARACTERS] + "...")


def _with_decimal_points(text: str) -> str:
    """Decimal commas between semicolons or tabs as points, where the file leaves no doubt.

    It does if it also has decimal points, or if every such comma could group thousands.
    """
    if "," not in text or not (";" in text or "\t" in text) or not _COMMA_CELL_IN_ROW.search(text):
        return text
    cells = _COMMA_CELL.finditer(text)
    if all(_MAYBE_THOUSANDS.fullmatch(cell[0]) for cell in cells) or _POINT_CELL.search(text):
        return text
    return _COMMA_CELL.sub(lambda cell: cell[0].replace(",", "."), text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as ASCII with a zero in every other byte.
    start = data[:8]
    if len(start) >= 2 and all(start[0::2]) and not any(start[1::2]):
        return "utf-16-le"
    if len(start) >= 2 and all(start[1::2]) and not any(start[0::2]):
        return "utf-16-be"
    return "utf-8"
