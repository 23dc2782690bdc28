"""How the map file encodes a record: as one named array for each field.

The names of the fields in `vision.records` and `records` are therefore part of the file format.
A field may be added if it has a default, which older files then get;
none may be renamed or change its meaning.
"""

import io
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from simsync_ros.arrays import Array

_Record = TypeVar("_Record")


def encode_arrays(arrays: Mapping[str, Array]) -> bytes:
    """Named arrays as one line of JSON with their names, types and shapes, and then their bytes."""
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, which only a pickle could store")
    head = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
    return b"".join([head.encode(), b"\n", *(array.tobytes() for array in arrays.values())])


def decode_arrays(data: bytes) -> dict[str, Array]:
    """The inverse of `encode_arrays`. Formats 1 and 2 have .npz archives, which read slowly."""
    if data.startswith(b"PK"):
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return dict(archive)
    arrays, offset = {}, data.index(b"\n") + 1
    for name, dtype, shape in json.loads(data[:offset]):
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    if offset != len(data):
        raise ValueError(f"{len(data)} bytes where {offset} belong")
    return arrays


def encode_record(record: Any) -> bytes:
    """A dataclass as arrays under dotted names. A field that is None is left out."""
    return encode_arrays(dict(_flattened(record, "")))


def decode_record(kind: type[_Record], data: bytes) -> _Record:
    """The inverse of `encode_record`. Raises KeyError for a field that is missing."""
    return _restored(kind, decode_arrays(data), "")


def _flattened(record: Any, prefix: str) -> Iterator[tuple[str, Array]]:
    for field in record.__dataclass_fields__:
        name, value = prefix + field, getattr(record, field)
        if isinstance(value, np.ndarray):
            yield name, value
        elif is_dataclass(value):
            yield from _flattened(value, f"{name}.")
        elif isinstance(value, bytes):
            yield name, np.frombuffer(value, np.uint8)
        elif value is not None:
            yield name, np.asarray(value.value if isinstance(value, Enum) else value)


def _restored(kind: Any, arrays: dict[str, Array], prefix: str) -> Any:
    values: dict[str, Any] = {}
    for field, (hint, is_record, is_optional, has_default) in _hints(kind).items():
        if (name := prefix + field) in arrays:
            values[field] = arrays[name] if hint is None else _value(hint, arrays[name])
        elif is_record and f"\n{name}." in "\n".join(["", *arrays]):
            values[field] = _restored(hint, arrays, f"{name}.")
        elif is_optional:
            values[field] = None
        elif not has_default:
            raise KeyError(name)
    return kind(**values)


def _value(hint: Any, array: Array) -> Any:
    if hint is bytes:
        return array.tobytes()
    if hint in (bool, int, float, str) or (type(hint) is type(Enum) and issubclass(hint, Enum)):
        return hint(array.item())
    return tuple(array.tolist()) if get_origin(hint) is tuple else array


@cache
def _hints(kind: type) -> dict[str, tuple[Any, bool, bool, bool]]:
    """Each field's type, or None for an array; whether it is a record, optional, has a default."""
    hints, types = {}, get_type_hints(kind)
    for entry in fields(kind):
        hint = types[entry.name]
        is_optional = get_origin(hint) in (Union, UnionType) and NoneType in get_args(hint)
        hint = get_args(hint)[0] if is_optional else hint
        has_default = entry.default is not MISSING or entry.default_factory is not MISSING
        plain = None if hint == Array else hint
        hints[entry.name] = plain, is_dataclass(hint), is_optional, has_default
    return hints
