"""The report's card with the occupancy grid."""

import base64
from pathlib import Path

import cv2
import numpy as np

from simsync_ros.io.formats.occupancy import FREE, OCCUPIED, UNKNOWN, read_grid
from simsync_ros.report.palette import COLORS

_MOST_PIXELS = 2000
_INKS = {UNKNOWN: COLORS["card"], FREE: "#3a4660", OCCUPIED: COLORS["text"]}


def grid_section(folder: Path) -> str:
    """A `section` element for the grid in a results folder; empty if that has none."""
    grid = read_grid(folder)
    if grid is None:
        return ""
    height, width = grid.cells.shape
    # Each pixel takes the worst of its cells, so that a large map keeps its thin walls.
    step = -(-max(height, width) // _MOST_PIXELS)
    padded = np.pad(grid.cells, ((0, -height % step), (0, -width % step)), constant_values=UNKNOWN)
    shown = padded.reshape(len(padded) // step, step, -1, step).max(axis=(1, 3))[::-1]
    picture = np.zeros((*shown.shape, 3), np.uint8)
    for value, ink in _INKS.items():
        picture[shown == value] = list(bytes.fromhex(ink[1:]))[::-1]
    png = base64.b64encode(cv2.imencode(".png", picture)[1].tobytes()).decode()
    free_area = np.count_nonzero(grid.cells == FREE) * grid.resolution**2
    return (
        '<section class="card" id="grid"><h2>Occupancy grid</h2>'
        f'<img src="data:image/png;base64,{png}" alt="The floor from above" style="display:block;'
        'width:100%;max-height:60vh;margin:10px 0;object-fit:contain;image-rendering:pixelated">'
        f"<p>{width * grid.resolution:.1f} by {height * grid.resolution:.1f} m in cells of "
        f"{100 * grid.resolution:g} cm, with x to the right. Obstacles are white, and "
        f"{free_area:.1f} m\N{SUPERSCRIPT TWO} of free floor are grey. Nav2 reads it from "
        "<code>map.yaml</code>.</p></section>"
    )
