"""`problem.npz`, `solution.npz` and `certificate.json`. Nothing in them is trusted or unpickled."""

import json
import math
import tokenize
import zipfile
import zlib
from dataclasses import MISSING, asdict, fields
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import MEGABYTE
from simsync_ros.sync import Certificate, Problem, Solution

# Of the file, and of its arrays once unpacked and widened to 8 bytes a number.
MAX_BYTES = 2000 * MEGABYTE
_Record = TypeVar("_Record", Problem, Solution)
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
_SCALARS = ("regularization", "fixed_scale")
_MAX_HEADER_BYTES = 10_000
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    ValueError,
    TypeError,
    SyntaxError,
    RuntimeError,
)


def save_problem(path: Path | str, problem: Problem) -> None:
    """Write a problem; an earlier file survives a failure."""
    _save(path, problem)


def load_problem(path: Path | str) -> Problem:
    """Read a problem, or raise an InputError that names the file and its fault."""
    return _load(path, Problem)


def save_solution(path: Path | str, solution: Solution) -> None:
    """Write a solution; an earlier file survives a failure."""
    _save(path, solution)


def load_solution(path: Path | str) -> Solution:
    """Read a solution, or raise an InputError that names the file and its fault."""
    return _load(path, Solution)


def save_certificate(path: Path | str, certificate: Certificate, **extra: Any) -> None:
    """Write a certificate, and any further entries, as JSON."""
    text = json.dumps(extra | asdict(certificate), indent=2, default=lambda value: value.tolist())
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def _save(path: Path | str, record: Problem | Solution) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **{field.name: getattr(record, field.name) for field in fields(record)})


def _load(path: Path | str, kind: type[_Record]) -> _Record:
    try:
        with open(path, "rb"):
            size = Path(path).stat().st_size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        _require_small(size)
        with zipfile.ZipFile(path) as archive:
            arrays: dict[str, Any] = _read_fields(archive, kind)
        return kind(**arrays)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated, damaged or not an npz file ({error})") from error


def _read_fields(archive: zipfile.ZipFile, kind: type[_Record]) -> dict[str, Array]:
    stored = set(archive.namelist())
    names = [field.name for field in fields(kind) if f"{field.name}.npy" in stored]
    for field in fields(kind):
        if field.default is MISSING and field.name not in names:
            raise InputError(f"there is no array named {field.name!r}")
    _require_small(sum(_declared_bytes(archive, name) for name in names))
    arrays = {}
    for name in names:
        with archive.open(f"{name}.npy") as member:
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
        if name in _SCALARS and arrays[name].size == 1:
            arrays[name] = arrays[name].reshape(())
    return arrays


def _declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    """The memory that an array will take, from its header alone."""
    entry = archive.getinfo(f"{name}.npy")
    # Python unpacks the other methods without a limit on what one read may yield.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is not packed as numpy.savez or savez_compressed packs it")
    with archive.open(entry) as member:
        start = BytesIO(member.read(_MAX_HEADER_BYTES))
    version = np.lib.format.read_magic(start)
    if version not in _HEADER_READERS:
        raise InputError(f"{name} is not an array of numbers")
    shape, _, dtype = _HEADER_READERS[version](start)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded")
    if min(shape, default=0) < 0:
        raise InputError(f"{name} has the shape {shape}")
    return math.prod(max(length, 1) for length in shape) * max(dtype.itemsize, 8)


def _require_small(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"the arrays are larger than the limit of {MAX_BYTES // MEGABYTE} MB")
