"""What a later visit replaces, and what it is kept beside."""

from dataclasses import replace

import pytest
from driving import WITH_SENSOR, drive, film, scene
from saved_maps import reopened

from simsync_ros.parameters import override
from simsync_ros.sim.room import look
from simsync_ros.sim.room.pallets import with_pallet

CONFIG = override(WITH_SENSOR, {"tracking.points": 120, "features.count": 300})
WAY = [look((0, 0, 1.4), 7 * k, -10) for k in range(48)]
CUT = WAY[:8] + WAY[12:]


@pytest.fixture(scope="module")
def first():
    return drive(film(WAY), CONFIG).mapper


def kept(mapper, frames):
    """After a further visit: the numbers of the keyframes, by session."""
    drive(
        (replace(f, stamp_ns=f.stamp_ns + 10**12) for f in frames), CONFIG, mapper=mapper, session=1
    )
    vertices = mapper.state.graph.vertices.values()
    return [[v.id % 2**32 for v in vertices if v.session == session] for session in (0, 1)]


def test_keyframes_that_show_what_has_changed_are_replaced(first):
    count = len(first.state.graph.vertices)
    old, new = kept(mapper := reopened(first), film(WAY, with_pallet(scene(), 0.8, 1.8, 60)))
    assert old[0] == 0 and len(old) < count and len(old) + len(new) <= count + 8
    assert len(list(mapper.state.graph.members())) == 1


def test_a_look_under_other_light_is_kept_beside_the_first(first):
    count = len(first.state.graph.vertices)
    old, new = kept(reopened(first), (replace(f, image=f.image // 2) for f in film(WAY)))
    assert len(old) == count and new == list(range(len(new)))


def test_a_stretch_in_doubt_is_replaced_and_the_map_is_trusted_again():
    mapper = drive(film(CUT), CONFIG).mapper
    assert not mapper.solve().quality.trusted
    kept(mapper, film(WAY))
    assert mapper.solve().quality.reasons == []
