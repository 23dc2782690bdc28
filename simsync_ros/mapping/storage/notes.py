"""What a map file notes of its origin and its cameras."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import damaged
from simsync_ros.parameters import override

_MOUNT, _LENS_ERROR, _ORIGIN, _GUESSES = "base_from_camera", "lens_error", "origin", "guesses"


def mount_numbers(mount: Sim3) -> list[float]:
    """A mount as a note has it: the quaternion, and then the translation."""
    return [*mount.quaternion.tolist(), *mount.translation.tolist()]


def mount_from(numbers: object) -> Sim3:
    """The inverse of `mount_numbers`. Raises ValueError or TypeError."""
    values = np.array(numbers, float).reshape(7)
    return Sim3.from_quaternion(values[:4], values[4:])


def read_mount(store: MapStore) -> Sim3 | None:
    """`base_from_camera`, if it was known."""
    if (note := store.note(_MOUNT)) is None:
        return None
    try:
        return mount_from(json.loads(note))
    except (ValueError, TypeError):
        raise damaged(store.path, "its camera mount is wrong") from None


def write_mount(store: MapStore, mount: Sim3) -> None:
    """Keep it with the map."""
    store.set_note(_MOUNT, json.dumps(mount_numbers(mount)))


def read_lens_error(store: MapStore) -> float | None:
    """The widest `mapping.lens_error` that the map was made with, if it says."""
    if (note := store.note(_LENS_ERROR)) is None:
        arrays = store.legacy_state() or {}
        return float(arrays[_LENS_ERROR].max()) if _LENS_ERROR in arrays else None
    try:
        return float(note)
    except ValueError:
        raise damaged(store.path, "its lens error is no number") from None


def write_lens_error(store: MapStore, lens_error: float) -> None:
    """Keep it with the map."""
    if store.note(_LENS_ERROR) != (text := repr(float(lens_error))):
        store.set_note(_LENS_ERROR, text)


def read_origin(store: MapStore) -> str:
    """What all copies and later states of one map share. Empty if it has none yet."""
    return store.note(_ORIGIN) or ""


def write_origin(store: MapStore, origin: str) -> None:
    """Keep it with the map."""
    store.set_note(_ORIGIN, origin)


def read_guesses(store: MapStore) -> dict[Camera, Camera]:
    """By the keyframes' pinholes, the guessed cameras that their images were undistorted with."""
    try:
        rows = json.loads(store.note(_GUESSES) or "[]")
        return {_camera(row["pinhole"]): _camera(row["guess"]) for row in rows}
    except (ValueError, TypeError, KeyError, AttributeError, InputError):
        raise damaged(store.path, "its guessed cameras are wrong") from None


def write_guesses(store: MapStore, guesses: Mapping[Camera, Camera]) -> None:
    """Keep them with the map, beside those that it has."""
    known = read_guesses(store)
    if not guesses.keys() <= known.keys():
        rows = [{"pinhole": asdict(a), "guess": asdict(b)} for a, b in {**guesses, **known}.items()]
        store.set_note(_GUESSES, json.dumps(rows, default=lambda number: number.item()))


def _camera(values: dict[str, Any]) -> Camera:
    return Camera(distortion=tuple(values.pop("distortion")), **values)


def allowing_for(lens_errors: Iterable[float], config: Config) -> Config:
    """The parameters for maps whose lens may have been estimated, and must not pass as given."""
    return override(config, {"mapping.lens_error": max(config.mapping.lens_error, *lens_errors)})
