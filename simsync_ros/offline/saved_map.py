"""A map file read into memory, for the commands that work without ROS."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage import checkpoint
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.parameters import override

MOUNT_NOTE = "base_from_camera"


@dataclass(frozen=True, eq=False)
class SavedMap:
    """All that a map file holds."""

    path: Path
    state: MapState
    base_from_camera: Sim3 | None  # the mount of the camera that began the map
    lens_error: float  # the `mapping.lens_error` that it was made with, or else the present one


def read_map(path: Path, config: Config) -> SavedMap:
    """Read a map without changing it, and link the keyframes that came after its checkpoint."""
    with MapStore(path, read_only=True) as store:
        keyframes, packed = list(store.keyframes()), store.state()
        frames, mount = list(store.frames()), store.note(MOUNT_NOTE)
    lens_error = float(np.max((packed or {}).get("lens_error", config.mapping.lens_error)))
    try:
        state = MapState() if packed is None else checkpoint.unpack(packed, keyframes)
        if later := [keyframe for keyframe in keyframes if keyframe.id not in state.graph.vertices]:
            mapper = Mapper(config, state)
            for keyframe in later:
                mapper.add_keyframe(keyframe)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for frame in frames:
        state.frames.add(frame, state.graph.vertices.get(frame.keyframe))
    return SavedMap(path, state, None if mount is None else _mount(mount, path), lens_error)


def allowing_for(maps: Iterable[SavedMap], config: Config) -> Config:
    """The parameters for maps whose lens may have been estimated, and must not pass as given."""
    widest = max(config.mapping.lens_error, *(saved.lens_error for saved in maps))
    return override(config, {"mapping.lens_error": widest})


def require_linked(saved: SavedMap) -> None:
    """Refuse a map that has nothing to solve."""
    if len(saved.state.main_segment()) < 2:
        raise InputError(f"the map {saved.path} is empty: it has no two linked keyframes")


def _mount(note: str, path: Path) -> Sim3:
    try:
        numbers = np.array(json.loads(note), float).reshape(7)
        return Sim3.from_quaternion(numbers[:4], numbers[4:])
    except (ValueError, TypeError):
        raise InputError(f"the map {path} is damaged: its camera mount is wrong") from None
