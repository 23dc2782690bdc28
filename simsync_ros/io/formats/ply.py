"""Points and meshes from PLY files or text lists, and coloured ones to PLY."""

import re
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import MEGABYTE, decode, number, read_bytes, rows, shown
from simsync_ros.io.text.tables import table

MAX_POINT_FILE_BYTES = 64 * MEGABYTE

_TYPES = {
    name: code
    for code, names in {
        "i1": ("char", "int8"),
        "u1": ("uchar", "uint8"),
        "i2": ("short", "int16"),
        "u2": ("ushort", "uint16"),
        "i4": ("int", "int32"),
        "u4": ("uint", "uint32"),
        "f4": ("float", "float32"),
        "f8": ("double", "float64"),
    }.items()
    for name in names
}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_BINARY_HEADER = re.compile(rb"ply\s+(?:comment.*\n)*format\s+binary(?s:.*?)\nend_header *\r?\n")
_LONGEST_HEADER = 1 << 16
_AXES = ("x", "y", "z")
_CHANNELS = ("red", "green", "blue")
_COLOURED_POINT = np.dtype([("position", "<f4", 3), ("color", "u1", 3)])
_TRIANGLE = np.dtype([("count", "u1"), ("corners", "<i4", 3)])
_START, _MARK = b"ply\nformat binary_little_endian 1.0\n", b"comment simsync export\n"

_Columns = dict[str, Array]


@dataclass(frozen=True)
class _Property:
    name: str
    code: str
    length_code: str = ""  # for a list, which is taken to have one length in all rows


@dataclass(frozen=True)
class _Element:
    name: str
    count: int
    properties: list[_Property] = field(default_factory=list)


def read_points(path: Path | str) -> Array:
    """The (n, 3) vertices of a PLY file, or the rows `x y z` of a text file, in their order."""
    content = _read(path, MAX_POINT_FILE_BYTES)
    if isinstance(content, bytes) or _is_ply(content):
        points = _positions(_elements(content, path, {"vertex"})["vertex"], path)
    else:
        found = table(content, path, _AXES, further_columns=True)
        points = np.array([[number(v, path, line) for v in fields] for line, fields in found])
    if not len(points):
        raise InputError(f"{path} holds no points (a PLY file, or rows of: x y z)")
    return points


def read_mesh(path: Path | str) -> tuple[Array, Array]:
    """The vertices (n, 3) and triangles (m, 3) of a PLY file."""
    elements = _elements(_read(path, MAX_POINT_FILE_BYTES), path, {"vertex", "face"})
    vertices, faces = _positions(elements["vertex"], path), elements["face"]
    triangles = faces.get("vertex_indices", faces.get("vertex_index", np.empty(0)))
    if triangles.shape[1:] != (3,) or not len(triangles):
        raise InputError(f"{path} holds no triangles")
    if not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise InputError(f"{path} has a face whose corner is not among its {len(vertices)} points")
    return vertices, triangles.astype(np.int64)


def read_cloud(path: Path | str, max_bytes: int = MAX_POINT_FILE_BYTES) -> tuple[Array, Array]:
    """The points (n, 3) and uint8 RGB colours (n, 3) of a PLY file."""
    vertices = _elements(_read(path, max_bytes), path, {"vertex"})["vertex"]
    return _positions(vertices, path), _stacked(vertices, _CHANNELS, path).astype(np.uint8)


def write_cloud(path: Path | str, points: Array, colors: Array) -> None:
    """Write points (n, 3) with uint8 RGB colours (n, 3) as binary PLY."""
    _write(path, _START, points, colors)


def write_triangles(path: Path, vertices: Array, colors: Array, triangles: Array) -> None:
    """The same with triangles (m, 3), and with the mark that `holds_our_triangles` looks for."""
    _write(path, _START + _MARK, vertices, colors, triangles)


def holds_our_triangles(path: Path) -> bool:
    """Whether `write_triangles` wrote a file, so that another tool's mesh is left alone."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(_START + _MARK)) == _START + _MARK


def _write(
    path: Path | str, start: bytes, points: Array, colors: Array, triangles: Array | None = None
) -> None:
    vertices, faces = np.empty(len(points), _COLOURED_POINT), np.empty(0, _TRIANGLE)
    vertices["position"], vertices["color"] = points, colors
    header = [
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in _AXES),
        *(f"property uchar {channel}" for channel in _CHANNELS),
    ]
    if triangles is not None:
        faces = np.empty(len(triangles), _TRIANGLE)
        faces["count"], faces["corners"] = 3, triangles
        header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    text = "\n".join([*header, "end_header\n"])
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.writelines([start, text.encode(), vertices.tobytes(), faces.tobytes()])


def _read(path: Path | str, max_bytes: int) -> bytes | str:
    """The bytes of a binary PLY file, or else the text."""
    data = read_bytes(path, max_bytes)
    return data if _BINARY_HEADER.match(data[:_LONGEST_HEADER]) else decode(data, path)


def _is_ply(text: str) -> bool:
    return next(rows(text[:_LONGEST_HEADER]), (0, [""]))[1][0].lower() == "ply"


def _elements(content: bytes | str, path: Path | str, wanted: set[str]) -> dict[str, _Columns]:
    """The columns of each element, as far as the last wanted one."""
    binary = _BINARY_HEADER.match(content) if isinstance(content, bytes) else None
    text = decode(binary[0], path) if binary else str(content)
    layout, elements, header_lines = _header(text, path)
    for name in sorted(wanted - {element.name for element in elements}):
        raise InputError(f"{path} has no {name} element")
    if not binary and layout != "ascii":
        raise InputError(f"{path} says it is {shown(layout)}, but it is text")
    body = (row for row in rows(text) if row[0] > header_lines)
    offset = binary.end() if binary else 0
    found: dict[str, _Columns] = {}
    for element in elements:
        if wanted <= found.keys():
            return found
        if isinstance(content, bytes):
            found[element.name], offset = _binary(content, offset, layout, element, path)
        else:
            count = min(element.count, len(text))
            found[element.name] = _ascii(list(islice(body, count)), element, path)
    for line_number, _ in body:
        raise InputError(f"{path}, line {line_number}: more rows than the header announces")
    return found


def _header(text: str, path: Path | str) -> tuple[str, list[_Element], int]:
    """The format, the elements, and the number of the header's last line."""
    if not _is_ply(text):
        raise InputError(f"{path} is not a PLY file")
    layout = ""
    elements: list[_Element] = []
    for line_number, fields in rows(text[:_LONGEST_HEADER]):
        match [word.lower() for word in fields]:
            case ["ply"] | ["comment" | "obj_info", *_]:
                pass
            case ["format", name, *_] if name == "ascii" or name in _BYTE_ORDERS:
                layout = name
            case ["element", name, count] if count.isdecimal() and len(count) < 19:
                elements.append(_Element(name, int(count)))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _TYPES[kind]))
            case ["property", "list", size, kind, name] if elements and {size, kind} <= {*_TYPES}:
                elements[-1].properties.append(_Property(name, _TYPES[kind], _TYPES[size]))
            case ["end_header"] if layout:
                return layout, elements, line_number
            case _:
                line = shown(" ".join(fields))
                raise InputError(f"{path}, line {line_number}: {line} is not valid in a PLY header")
    raise InputError(f"{path} is cut short: its PLY header has no end_header")


def _ascii(body: list[tuple[int, list[str]]], element: _Element, path: Path | str) -> _Columns:
    if len(body) < element.count:
        raise _cut_short(path, element, len(body))
    if not body:
        return {entry.name: np.empty(0) for entry in element.properties}
    first_line, first = body[0]
    places: dict[str, int | slice] = {}
    width = 0
    for entry in element.properties:
        places[entry.name] = width
        if entry.length_code and width < len(first):
            length = max(int(number(first[width], path, first_line)), 0)
            places[entry.name] = slice(width + 1, width + 1 + length)
            width += length
        width += 1
    for line_number, fields in body:
        if len(fields) != width:
            raise InputError(
                f"{path}, line {line_number}: found {len(fields)} values, expected {width} for a "
                f"{element.name}"
            )
    try:  # Unlike `number`, this admits NaN, which scanners write for an unknown normal.
        values = np.array([fields for _, fields in body], dtype=float)
    except ValueError:
        values = np.array([[number(v, path, line) for v in fields] for line, fields in body])
    return {name: values[:, place] for name, place in places.items()}


def _binary(
    data: bytes, offset: int, layout: str, element: _Element, path: Path | str
) -> tuple[_Columns, int]:
    """The element's columns, and the offset after it."""
    order = _BYTE_ORDERS[layout]
    columns: dict[str, Array] = {}
    starts, lengths, size = [], [], 0
    for entry in element.properties:
        length = 1
        if entry.length_code and element.count:
            counter = np.dtype(order + entry.length_code)
            if offset + size + counter.itemsize > len(data):
                raise _cut_short(path, element, 0)
            length = max(int(np.frombuffer(data, counter, 1, offset + size)[0]), 0)
            size += counter.itemsize
        starts.append(size)
        lengths.append(length)
        size += length * np.dtype(entry.code).itemsize
    if offset + element.count * size > len(data):
        raise _cut_short(path, element, (len(data) - offset) // size)
    body = np.frombuffer(data, np.uint8, element.count * size, offset).reshape(element.count, size)
    for entry, start, length in zip(element.properties, starts, lengths, strict=True):
        kind = np.dtype(order + entry.code)
        values = body[:, start : start + length * kind.itemsize].copy().view(kind)
        columns[entry.name] = values if entry.length_code else values[:, 0]
        if entry.length_code and element.count:
            counters = body[:, start - np.dtype(entry.length_code).itemsize : start]
            if (counters != counters[0]).any():
                raise InputError(f"{path}: the {element.name} lists differ in length")
    return columns, offset + body.size


def _cut_short(path: Path | str, element: _Element, found: int) -> InputError:
    return InputError(f"{path} is cut short: {found} of {element.count} {element.name} rows")


def _stacked(vertices: _Columns, names: tuple[str, ...], path: Path | str) -> Array:
    for name in names:
        if name not in vertices or vertices[name].ndim != 1:
            raise InputError(f"{path}: its vertices have no property {name}")
    return np.stack([vertices[name] for name in names], axis=1)


def _positions(vertices: _Columns, path: Path | str) -> Array:
    points = _stacked(vertices, _AXES, path).astype(float)
    for row in np.flatnonzero(~np.isfinite(points).all(axis=1)):
        raise InputError(f"{path}: vertex {row} holds NaN or infinity")
    return points
