from driving import drive, film

from simsync_ros.mapping.layers.layer import Layer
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
    ids, updates = mapper.keyframe_ids(), len(layer.heard)
    assert set(layer.surfaces) == ids
    latest = layer.heard[-1][0]
    assert max(ids) in latest and min(ids) not in latest
    mapper.refresh(layer)
    assert len(layer.heard) == updates
    layer.follow({})
    assert layer.heard[-1] == (set(), ids)
