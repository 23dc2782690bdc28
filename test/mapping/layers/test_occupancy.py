"""The occupancy grid against the plan of a rendered corridor."""

from dataclasses import replace
from functools import cache

import driving
import numpy as np
import pytest

from simsync_ros.config import GridConfig
from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.occupancy import FREE, OCCUPIED, UNKNOWN
from simsync_ros.mapping.layers.layer import Surface, packed
from simsync_ros.mapping.layers.occupancy import OccupancyLayer, why_no_grid
from simsync_ros.mapping.state.paging import Page
from simsync_ros.sim.room import look, pinhole
from simsync_ros.sim.room.floors import Floor, drive, on_floor

CORRIDOR = Floor([(-1.02, -0.93), (6.01, -0.93), (6.01, 4.03), (4.1, 4.03), (4.1, 1), (-1.02, 1)])
MOUNT = look((0.1, 0, 0.5), 0, -8)
CAMERA, SMALL = pinhole(320, 240, 80), pinhole(160, 120, 80)
CRATE = (2.5, 0.0, 0.3)
THERE = [on_floor(x, 0, 0) for x in (0, 0.4, 0.8, 1.2)]

scene = cache(CORRIDOR.scene)


def seen(base, crates=(), mount=MOUNT):
    """A keyframe with exact depth, in the frame of a camera at the origin."""
    depth = scene(crates).render(SMALL, base @ mount)[1]
    colors = packed(np.zeros((*depth.shape, 3), np.uint8))
    return Surface(SMALL, mount.inverse() @ base @ mount, Page((depth.astype(np.float16), colors)))


def grid_of(surfaces, mount=MOUNT, **options):
    layer = OccupancyLayer(GridConfig(**options), mount)
    layer.follow(dict(enumerate(surfaces)))
    return layer.grid()


def at(grid, points):
    columns, rows = np.floor((np.array(points) - grid.origin) / grid.resolution).astype(int).T
    inside = (rows >= 0) & (columns >= 0) & (np.c_[rows, columns] < grid.cells.shape).all(axis=1)
    values = np.full(len(rows), UNKNOWN)
    values[inside] = grid.cells[rows[inside], columns[inside]]
    return values


def clutter(grid):
    """The occupied cells that are no wall."""
    occupied = driving.centres(grid, OCCUPIED)
    return occupied[abs(CORRIDOR.clearance(occupied)) > 0.1]


def noisy(frames):
    """With the error of a stereo depth camera: 2 cm at 3 m, growing with the square."""
    rng = np.random.default_rng(0)
    for frame in frames:
        error = 0.0022 * frame.depth**2 * rng.standard_normal(frame.depth.shape, np.float32)
        yield replace(frame, depth=frame.depth + error)


def mapped(bases, crates=(), **options):
    footage = driving.film([base @ MOUNT for base in bases], scene(crates), CAMERA)
    return driving.drive(noisy(footage), camera=CAMERA, **options)


def test_a_mapped_corridor_has_its_walls_and_its_free_floor():
    layer = OccupancyLayer(GridConfig(), MOUNT)
    there_and_back = drive([(0, 0), (5, 0), (5, 2.8), (5.01, 0), (0.5, 0)], step=0.15, turn_deg=9)
    mapper = mapped(there_and_back).mapper
    mapper.solve()
    mapper.refresh(layer)
    grid = layer.grid()
    lattice = np.mgrid[-1:6:0.031, -1:4:0.031].reshape(2, -1).T
    inside = lattice[CORRIDOR.clearance(lattice) > 0.1]
    on_walls = np.mean(abs(CORRIDOR.clearance(driving.centres(grid, OCCUPIED))) <= 0.1)
    free = np.mean(at(grid, inside) == FREE)
    behind = np.mean(CORRIDOR.clearance(driving.centres(grid, FREE)) < 0)
    print(f"on walls {on_walls:.2%}, free {free:.2%}, behind walls {behind:.2%}")
    assert on_walls >= 0.97 and free >= 0.97 and behind < 0.01

    rim = lattice[abs(CORRIDOR.clearance(lattice)) < 0.01]
    gaps = np.linalg.norm(rim[:, None] - driving.centres(grid, OCCUPIED), axis=2).min(axis=1)
    assert np.mean(gaps < 0.1) > 0.97


@pytest.mark.parametrize("believed", [look((0.1, 0, 0.5), 0, -5.5), look((0.1, 0, 0.35), 0, -8)])
def test_the_floor_is_no_obstacle_under_a_mount_that_is_off(believed):
    grid = grid_of([seen(on_floor(x, 0, 0)) for x in np.arange(0, 4.5, 0.5)], believed)
    assert not len(clutter(grid)) and (at(grid, [(1, 0), (3, 0), (5, 0)]) == FREE).all()


def test_the_floor_is_no_obstacle_where_the_map_has_drifted_upwards():
    views = [seen(base) for base in THERE]
    lift = MOUNT.inverse() @ Sim3(translation=np.array([0, 0, 0.3])) @ MOUNT
    views[2:] = [replace(one, map_from_camera=lift @ one.map_from_camera) for one in views[2:]]
    assert not len(clutter(grid_of(views)))


def test_the_floor_is_found_beneath_a_camera_that_is_its_own_base():
    held = look((0, 0, 1.3), 0, -25)
    grid = grid_of([seen(base, (CRATE,), held) for base in THERE], look((0, 0, 0), 0, -25))
    assert len(clutter(grid)) and (abs(clutter(grid) - CRATE[:2]) < 0.22).all()


def test_the_band_the_range_and_the_resolution_are_obeyed():
    views = [seen(base, (CRATE,)) for base in THERE]
    assert len(clutter(grid_of(views))) >= 6
    assert not len(clutter(grid_of(views, min_height=0.35)))
    with_ceiling = grid_of(
        [seen(THERE[0], mount=look((0, 0, 2), 0))], look((0, 0, 2), 0), max_height=3
    )
    assert len(clutter(with_ceiling)) > 100
    near = grid_of(views[:1], range=2.0, resolution=0.1)
    assert near.resolution == 0.1 and at(near, [(1.9, 0), (2.3, 0)]).tolist() == [FREE, UNKNOWN]
    assert at(near, [(-0.05, 0), (-0.3, 0)]).tolist() == [FREE, UNKNOWN]
    with pytest.raises(InputError, match=r"grid\.min_height \(2\) must be below"):
        grid_of(views, min_height=2.0)


def test_a_crate_that_has_left_is_forgotten_however_often_it_was_seen():
    before = [seen(base, (CRATE,)) for base in THERE] * 5
    grid = grid_of([*before, *map(seen, THERE[2:])])
    assert not len(clutter(grid)) and at(grid, [CRATE[:2]]) == FREE
    assert len(clutter(grid_of([*map(seen, THERE * 5), before[2]]))) >= 6


def test_a_crate_that_has_sunk_below_the_view_stays():
    bases = [*THERE, *(on_floor(x, 0, 0) for x in (2.1, 2.15, 2.2))]
    assert OCCUPIED in at(grid_of([seen(base, (CRATE,)) for base in bases]), [(2.33, 0), (2.37, 0)])


class CountingLayer(OccupancyLayer):
    scans_drawn = 0

    def _draw(self, place, scans):
        self.scans_drawn += len(scans)
        return super()._draw(place, scans)


def test_it_follows_corrections_and_removals_and_redraws_only_what_they_touch():
    view = seen(THERE[0])
    along = [MOUNT.inverse() @ on_floor(10 * k, 0, 0) @ MOUNT for k in range(30)]
    surfaces = {k: replace(view, map_from_camera=pose) for k, pose in enumerate(along)}
    layer = CountingLayer(GridConfig(), MOUNT)
    layer.follow(surfaces)
    whole = layer.scans_drawn

    nudge = Sim3(translation=np.array([0.001, 0, 0]))
    layer.follow({k: replace(view, map_from_camera=nudge @ pose) for k, pose in enumerate(along)})
    assert layer.scans_drawn == whole
    turned = MOUNT.inverse() @ on_floor(70, 5, np.pi / 2) @ MOUNT
    surfaces[7] = replace(view, map_from_camera=turned)
    del surfaces[29]
    layer.follow(surfaces)
    assert layer.scans_drawn - whole < 0.1 * whole
    grid, fresh = layer.grid(), grid_of(surfaces.values())
    assert grid.origin == fresh.origin and np.array_equal(grid.cells, fresh.cells)
    assert at(grid, [(70, 7), (72, 0), (292, 0)]).tolist() == [FREE, UNKNOWN, UNKNOWN]
    layer.follow({})
    assert layer.grid() is None


def test_one_line_says_what_a_grid_lacks():
    assert why_no_grid(True, MOUNT) == ""
    assert "metres" in why_no_grid(False, MOUNT) and "mount" not in why_no_grid(False, MOUNT)
    assert "mount" in why_no_grid(True, None) and "metres" not in why_no_grid(True, None)
