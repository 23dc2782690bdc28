import numpy as np
from driving import drive, film

from simsync_ros.mapping.layers.layer import Layer
from simsync_ros.mapping.layers.voxels import VoxelGrid
from simsync_ros.sim.room import loop


class Diary(Layer):
    def __init__(self):
        super().__init__()
        self.heard = []

    def update(self, changed, removed):
        self.heard.append((set(changed), set(removed)))


def test_a_layer_hears_of_each_change_once_and_of_nothing_else():
    layer = Diary()
    mapper = drive(film(loop(70, laps=0.7)), watch=lambda mapper: mapper.refresh(layer)).mapper
    ids, updates = set(mapper.state.graph.vertices), len(layer.heard)
    assert set(layer.surfaces) == ids
    latest = layer.heard[-1][0]
    assert max(ids) in latest and min(ids) not in latest
    mapper.refresh(layer)
    assert len(layer.heard) == updates
    layer.follow({})
    assert layer.heard[-1] == (set(), ids)


def test_points_that_are_taken_out_of_coarsened_voxels_leave_no_trace():
    rng, grid = np.random.default_rng(0), VoxelGrid(0.001, 500)
    staying, leaving = rng.uniform(-1, 0, (3000, 3)), rng.uniform(-0.5, 1, (3000, 3))
    grid.add(staying, np.full((3000, 3), 10))
    grid.add(leaving, np.full((3000, 3), 200))
    assert grid.cloud().points.max() > 0.5
    grid.add(leaving, np.full((3000, 3), 200), sign=-1)
    cloud = grid.cloud()
    assert (cloud.colors == 10).all() and (cloud.points < 0).all() and len(cloud.points) > 50
