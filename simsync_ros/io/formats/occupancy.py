"""An occupancy grid, and the `map.pgm` with `map.yaml` that Nav2's map server reads."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import yaml

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.yaml_files import read_mapping

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
_IMAGE, _DESCRIPTION = "map.pgm", "map.yaml"
GRID_FILES = _IMAGE, _DESCRIPTION
_MARK = "# Written by simsync\n"  # the names are common, and another tool's map is left alone
_GREYS = {UNKNOWN: 205, FREE: 254, OCCUPIED: 0}
# The server takes 1 - grey / 255 for the occupancy, so unknown is 0.1961 and must not pass as free.
_THRESHOLDS = {"occupied_thresh": 0.65, "free_thresh": 0.196}


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells as in nav_msgs/OccupancyGrid: rows go along +y, and columns along +x."""

    cells: Array  # (h, w) int8: UNKNOWN, FREE or OCCUPIED
    resolution: float  # the edge of a cell in metres
    origin: tuple[float, float]  # the outer corner of cell (0, 0)


def write_grid(folder: Path, grid: Grid) -> None:
    """Write both files."""
    greys = np.empty(grid.cells.shape, np.uint8)
    for value, grey in _GREYS.items():
        greys[grid.cells == value] = grey
    height, width = grid.cells.shape
    with replacing(folder / _IMAGE) as temporary:
        temporary.write_bytes(f"P5\n{width} {height}\n255\n".encode() + greys[::-1].tobytes())
    description = {
        "image": _IMAGE,
        "mode": "trinary",
        "resolution": float(grid.resolution),
        "origin": [*(round(float(value), 9) for value in grid.origin), 0.0],
        "negate": 0,
        **_THRESHOLDS,
    }
    with replacing(folder / _DESCRIPTION) as temporary:
        text = yaml.safe_dump(description, sort_keys=False, default_flow_style=None)
        temporary.write_text(_MARK + text)


def read_grid(folder: Path) -> Grid | None:
    """What `write_grid` left in a folder, if anything."""
    if not _holds_ours(folder):
        return None
    description, data = read_mapping(folder / _DESCRIPTION), np.fromfile(folder / _IMAGE, np.uint8)
    greys = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE) if len(data) else None
    if greys is None:
        raise InputError(f"{folder / _IMAGE} is not a readable image")
    try:
        resolution = float(description["resolution"])
        x, y = map(float, description["origin"][:2])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{folder / _DESCRIPTION} needs a resolution and an origin") from None
    cells = np.full(greys.shape, UNKNOWN, np.int8)
    for value, grey in _GREYS.items():
        cells[greys[::-1] == grey] = value
    return Grid(cells, resolution, (x, y))


def _holds_ours(folder: Path) -> bool:
    if not all((folder / name).is_file() for name in GRID_FILES):
        return False
    with open(folder / _DESCRIPTION, "rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()
