"""map.pgm and map.yaml, read as Nav2's map server reads them."""

import base64
import re

import cv2
import numpy as np
import pytest
import yaml
from driving import centres

from simsync_ros.errors import InputError
from simsync_ros.io.formats.occupancy import Grid, read_grid, write_grid
from simsync_ros.report.grid import grid_section

GRID = Grid(np.array([[0, 100, -1], [0, 0, 100]], np.int8), 0.05, (-1.5, 2.0))


def test_the_map_servers_rule_gives_the_cells_back(tmp_path):
    write_grid(tmp_path, GRID)
    about = yaml.safe_load((tmp_path / "map.yaml").read_text())
    occupancy = 1 - cv2.imread(str(tmp_path / about["image"]), cv2.IMREAD_UNCHANGED) / 255
    limits = [occupancy > about["occupied_thresh"], occupancy < about["free_thresh"]]
    assert np.array_equal(np.select(limits, [100, 0], -1)[::-1], GRID.cells)
    assert (about["origin"], about["resolution"], about["negate"]) == ([-1.5, 2, 0], 0.05, 0)
    assert np.array_equal(read_grid(tmp_path).cells, GRID.cells)
    assert np.allclose(centres(GRID, 100), [[-1.425, 2.025], [-1.375, 2.075]])


def test_another_tools_map_is_not_taken_for_ours(tmp_path):
    for name in ("map.pgm", "map.yaml"):
        (tmp_path / name).write_text("another tool's")
    assert read_grid(tmp_path) is None and grid_section(tmp_path) == ""


def test_a_damaged_image_is_named(tmp_path):
    write_grid(tmp_path, GRID)
    (tmp_path / "map.pgm").write_bytes(b"")
    with pytest.raises(InputError, match=r"map\.pgm is not a readable image"):
        read_grid(tmp_path)


def test_the_report_shrinks_a_large_grid_and_keeps_its_thin_walls(tmp_path):
    cells = np.zeros((10, 5001), np.int8)
    cells[:, 4000] = 100
    write_grid(tmp_path, Grid(cells, 0.05, (0.0, 0.0)))
    png = base64.b64decode(re.search(r'base64,([^"]+)', grid_section(tmp_path))[1])
    picture = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_GRAYSCALE)
    assert picture.shape == (4, 1667) and (picture.argmax(axis=1) == 4000 // 3).all()
