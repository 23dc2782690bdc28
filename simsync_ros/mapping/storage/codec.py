"""How the map file encodes a record: as an .npz archive with one array for each field.

The names of the fields in `vision.records` are therefore part of the file format. A field may be
added if it has a default, which older files then get; none may be renamed or change its meaning.
"""

import io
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
    """Named arrays as the bytes of an .npz file."""
    for name, array in arrays.items():
        if np.asarray(array).dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, which only a pickle could store")
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def decode_arrays(data: bytes) -> dict[str, Array]:
    """The inverse of `encode_arrays`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def encode_record(record: Any) -> bytes:
    """A dataclass as arrays under dotted names. A field that is None is left out."""
    return encode_arrays(dict(_flattened(record, "")))


def decode_record(kind: type[_Record], data: bytes) -> _Record:
    """The inverse of `encode_record`. Raises KeyError for a field that is missing."""
    return _restored(kind, decode_arrays(data), "")


def _flattened(record: Any, prefix: str) -> Iterator[tuple[str, Array]]:
    for entry in fields(record):
        name, value = prefix + entry.name, getattr(record, entry.name)
        if is_dataclass(value):
            yield from _flattened(value, f"{name}.")
        elif isinstance(value, bytes):
            yield name, np.frombuffer(value, np.uint8)
        elif value is not None:
            yield name, np.asarray(value.value if isinstance(value, Enum) else value)


def _restored(kind: Any, arrays: dict[str, Array], prefix: str) -> Any:
    values: dict[str, Any] = {}
    for entry in fields(kind):
        name, (hint, is_optional) = prefix + entry.name, _hints(kind)[entry.name]
        if is_dataclass(hint) and any(key.startswith(f"{name}.") for key in arrays):
            values[entry.name] = _restored(hint, arrays, f"{name}.")
        elif name in arrays:
            values[entry.name] = _value(hint, arrays[name])
        elif is_optional:
            values[entry.name] = None
        elif entry.default is MISSING and entry.default_factory is MISSING:
            raise KeyError(name)
    return kind(**values)


def _value(hint: Any, array: Array) -> Any:
    if hint is bytes:
        return array.tobytes()
    if get_origin(hint) is tuple:
        return tuple(array.tolist())
    if hint in (bool, int, float, str) or (type(hint) is type(Enum) and issubclass(hint, Enum)):
        return hint(array.item())
    return array


@cache
def _hints(kind: type) -> dict[str, tuple[Any, bool]]:
    """Each field's type without `| None`, and whether it had that."""
    hints = {}
    for name, hint in get_type_hints(kind).items():
        is_optional = get_origin(hint) in (Union, UnionType) and NoneType in get_args(hint)
        hints[name] = (get_args(hint)[0] if is_optional else hint, is_optional)
    return hints
