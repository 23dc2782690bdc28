"""What a finished mapper leaves beside its result: the occupancy grid and the map file."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

from simsync_ros.config import GridConfig
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL, levelling
from simsync_ros.io.formats.occupancy import Grid
from simsync_ros.mapping.layers.occupancy import OccupancyLayer, why_no_grid
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.storage.checkpoint import write_copy
from simsync_ros.mapping.storage.notes import write_lens_error, write_mount
from simsync_ros.mapping.storage.store import MapStore

MAP_FILE = "map.db"


def final_grid(
    mapper: Mapper,
    result: MapResult,
    mount: Sim3 | None,
    config: GridConfig,
    mounts: Mapping[int, Sim3] | None = None,
) -> tuple[Grid | None, str]:
    """The occupancy grid, or else what the map lacks for one. `mounts` are by session."""
    upright = mount
    if result.up is not None:
        upright = mount or BODY_FROM_OPTICAL
        upright = levelling(upright.rotation @ result.up) @ upright
    if (missing := why_no_grid(result.metric, upright)) or upright is None:
        return None, missing
    mapper.refresh(layer := OccupancyLayer(config, upright, mounts))
    return layer.grid(), ""


def write_map(path: Path, mapper: Mapper, mount: Sim3 | None) -> None:
    """Write a map file. Only a sound map that nothing else has open is replaced."""
    with (
        tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder,
        MapStore(Path(folder, MAP_FILE)) as store,
    ):
        if mount is not None:
            write_mount(store, mount)
        write_lens_error(store, mapper.config.mapping.lens_error)
        write_copy(store, mapper.state)
        store.save_as(path)
