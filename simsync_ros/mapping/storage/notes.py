"""What a map file notes of the camera that began it."""

import json

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import damaged

_MOUNT, _LENS_ERROR = "base_from_camera", "lens_error"


def read_mount(store: MapStore) -> Sim3 | None:
    """`base_from_camera`, if it was known."""
    if (note := store.note(_MOUNT)) is None:
        return None
    try:
        numbers = np.array(json.loads(note), float).reshape(7)
        return Sim3.from_quaternion(numbers[:4], numbers[4:])
    except (ValueError, TypeError):
        raise damaged(store.path, "its camera mount is wrong") from None


def write_mount(store: MapStore, mount: Sim3) -> None:
    """Keep it with the map."""
    store.set_note(_MOUNT, json.dumps([*mount.quaternion.tolist(), *mount.translation.tolist()]))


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
