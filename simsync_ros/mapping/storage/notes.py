"""What a map file notes of the camera that began it."""

import json
from collections.abc import Iterable

import numpy as np

from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import damaged
from simsync_ros.parameters import override

_MOUNT, _LENS_ERROR = "base_from_camera", "lens_error"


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


def allowing_for(lens_errors: Iterable[float], config: Config) -> Config:
    """The parameters for maps whose lens may have been estimated, and must not pass as given."""
    return override(config, {"mapping.lens_error": max(config.mapping.lens_error, *lens_errors)})
