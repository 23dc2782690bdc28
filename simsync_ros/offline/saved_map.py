"""A map file opened for the commands that work without ROS."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from simsync_ros.config import Config
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.paging import Cache
from simsync_ros.mapping.storage.checkpoint import Checkpoints
from simsync_ros.mapping.storage.notes import read_guesses, read_lens_error, read_mount, read_origin
from simsync_ros.mapping.storage.roster import Roster
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.results.staging import finish_change


@dataclass(frozen=True, eq=False)
class SavedMap:
    """All that a map file holds."""

    path: Path
    state: MapState
    base_from_camera: Sim3 | None  # the mount of the camera that began the map
    lens_error: float  # the `mapping.lens_error` that it was made with, or else the present one
    mounts: Mapping[int, Sim3] = field(default_factory=dict)  # of all cameras, by session
    guesses: Mapping[Camera, Camera] = field(default_factory=dict)  # see `read_guesses`
    origin: str = ""
    roster: Roster | None = None


@contextmanager
def open_map(path: Path, config: Config, whole: bool = False) -> Iterator[SavedMap]:
    """A map, with the keyframes that came after its checkpoint linked. The file is not changed.

    With `whole` all of it is read and checked at once, and the state outlasts the file.
    """
    finish_change(path.parent)
    with MapStore(path, read_only=True) as store:
        roster = Roster(store)
        state = MapState(Cache(config.mapping.cache_size), robots=roster.robots)
        checkpoints = Checkpoints(store, state)
        if whole:
            checkpoints.release()
        try:
            Mapper(config, state).catch_up(store)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        lens_error = read_lens_error(store)
        lens_error = config.mapping.lens_error if lens_error is None else lens_error
        notes = read_guesses(store), read_origin(store), roster
        yield SavedMap(path, state, read_mount(store), lens_error, roster.mounts, *notes)


def read_map(path: Path, config: Config) -> SavedMap:
    """The whole of a map, which a running mapper may then go on writing to."""
    with open_map(path, config, whole=True) as saved:
        return saved


def require_linked(saved: SavedMap) -> None:
    """Refuse a map that has nothing to solve."""
    if len(saved.state.main_members()) < 2:
        raise InputError(f"the map {saved.path} is empty: it has no two linked keyframes")
