"""What a finished mapper leaves beside its result: the occupancy grid and the map file."""

import hashlib
import tempfile
from collections.abc import Mapping
from pathlib import Path

from simsync_ros.config import GridConfig
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.atomic import PARTIAL
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.layers.occupancy import OccupancyLayer, why_no_grid
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.storage.checkpoint import write_copy
from simsync_ros.mapping.storage.notes import (
    write_guesses,
    write_lens_error,
    write_mount,
    write_origin,
)
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.world.frame import MapFrame
from simsync_ros.results.manifest import MAP_FILE


def final_grid(
    mapper: Mapper,
    result: MapResult,
    mount: Sim3 | None,
    config: GridConfig,
    mounts: Mapping[int, Sim3] | None = None,
) -> tuple[Grid | None, str]:
    """The occupancy grid, or else what the map lacks for one. `mounts` are by session."""
    (frame := MapFrame(mapper.state)).follow(mount)
    upright = frame.map_from_solver if frame.knows_up else None
    if (missing := why_no_grid(result.metric, upright)) or upright is None:
        return None, missing
    mapper.refresh(layer := OccupancyLayer(config, upright, frame.mounts(mounts or {})))
    return layer.grid(), ""


def write_map(
    path: Path, mapper: Mapper, mount: Sim3 | None, guesses: Mapping[Camera, Camera] | None = None
) -> None:
    """Write a map file, as `MapStore.save_as` does. `guesses` are as `read_guesses` gives them."""
    MapFrame(mapper.state).follow(mount)
    poses = [
        (key, v.map_from_camera.translation.tolist())
        for key, v in mapper.state.graph.vertices.items()
    ]
    with (
        tempfile.TemporaryDirectory(prefix=PARTIAL, dir=path.parent) as folder,
        MapStore(Path(folder, MAP_FILE)) as store,
    ):
        if mount is not None:
            write_mount(store, mount)
        write_lens_error(store, mapper.config.mapping.lens_error)
        write_guesses(store, guesses or {})
        write_origin(store, hashlib.sha256(repr(poses).encode()).hexdigest())
        write_copy(store, mapper.state)
        store.save_as(path)
