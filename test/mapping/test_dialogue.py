"""Trackers and a shared map, stepped by hand."""

import driving
import numpy as np
import pytest

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.mapping.dialogue import Dialogue
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.storage.roster import Roster
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.sim.room import look
from simsync_ros.sim.room.floors import on_floor

SESSION = 7


class Robot:
    """Takes the mapper's place in `driving.drive`."""

    def __init__(self, opened, name, localize_only=False, mount=BODY_FROM_OPTICAL, in_fleet=True):
        self.mount, self.config = mount, opened.mapper.config
        self.dialogue = Dialogue(opened, name, in_fleet, localize_only)

    def add_frame(self, frame):
        self.dialogue.add_frames([frame])

    def add_keyframe(self, keyframe):
        return self.dialogue.add_keyframe(keyframe, self.mount, None)[0]

    def drive(self, frames):
        return driving.drive(frames, self.config, mapper=self, session=SESSION)


@pytest.fixture
def opened(tmp_path):
    opened = OpenMap(driving.WITH_SENSOR, tmp_path / "map.db", localize_only=False)
    yield opened
    opened.close()


def error(run, poses, index):
    truth = poses[0].inverse() @ poses[index]
    return np.linalg.norm(run.trackings[-1].map_from_camera.translation - truth.translation)


def test_robots_that_draw_the_same_session_keep_their_own_keyframes(opened, frames, poses):
    runs = Robot(opened, "a").drive(frames[:30]), Robot(opened, "b").drive(frames[20:50])
    assert runs[0].keyframes[0].id == runs[1].keyframes[0].id
    assert opened.keyframes == len(runs[0].keyframes) + len(runs[1].keyframes)
    own = [keyframe.id for keyframe in runs[1].keyframes]
    assert [correction.keyframe for correction in runs[1].corrections] == own
    assert [len(correction.keyframes) for correction in runs[1].corrections[:2]] == [1, 2]
    assert error(runs[1], poses, 49) < 0.01

    with MapStore(opened.path, read_only=True) as store:
        again = Roster(store)
        assert again.robots == opened.roster.robots and list(again.robots.values()) == ["a", "b"]
        assert again.admit("b", SESSION) == opened.roster.admit("b", SESSION) != SESSION


def test_a_robot_that_only_localises_leaves_no_trace_in_a_map_that_others_build(
    opened, frames, poses
):
    Robot(opened, "mapper").drive(frames[:44])
    before, stored = opened.mapper.solve().solution.translations, opened.store.keyframe_ids()
    run = Robot(opened, "guest", localize_only=True).drive(frames[10:60])
    assert run.corrections[0].in_main_segment and error(run, poses, 59) < 0.02
    assert opened.store.keyframe_ids() == stored and opened.keyframes == len(stored)
    result = opened.mapper.solve()
    assert np.allclose(result.solution.translations, before, atol=1e-6)
    assert len(result.frame_stamps_ns) == 44 and result.segments == 1


def test_a_robot_that_has_hardly_begun_is_told_when_another_takes_the_map_over(opened):
    low, high = look((0, 0, 1.2), 0, -20), look((0, 0, 1.4), 0, -5)
    idle, busy = Robot(opened, "idle", mount=low), Robot(opened, "busy", mount=high)
    (first,) = idle.drive(driving.film([on_floor(0.7, 0, 0) @ low])).corrections
    assert first.in_main_segment and np.allclose(opened.upright.rotation, low.rotation)
    assert idle.dialogue.news() == []

    way = [on_floor(0.7 * np.cos(a), 0.7 * np.sin(a), a) @ high for a in np.linspace(2.2, 4, 22)]
    told = [one.in_main_segment for one in busy.drive(driving.film(way)).corrections]
    assert not any(told[:4]) and all(told[4:]) and len(told) > 4
    assert np.allclose(opened.upright.rotation, high.rotation)
    news = idle.dialogue.news()
    assert {(one.keyframe, one.in_main_segment) for one in news} == {(first.keyframe, False)}
    assert idle.dialogue.news() == []


def test_a_lone_robot_that_has_parked_is_told_when_its_map_is_moved(opened, frames):
    robot = Robot(opened, "", in_fleet=False)
    last = robot.drive(frames[:30]).corrections[-1].keyframes[0]
    assert robot.dialogue.news() == []

    def close_a_loop():
        for vertex in opened.background.whole._map.graph.vertices.values():
            vertex.place(Sim3(translation=np.array([0.3, 0, 0])) @ vertex.map_from_camera)

    future = opened.beside(close_a_loop)
    while not future.done():
        opened.tend()
    (news,) = robot.dialogue.news()
    moved = news.keyframes[0].map_from_camera.translation - last.map_from_camera.translation
    assert news.keyframe == last.id and np.allclose(moved, (0.3, 0, 0))
    assert robot.dialogue.news() == []


@pytest.mark.parametrize(
    "note", ["{", "[1]", '[{"session": 1, "drawn": 1, "robot": "../a"}]', '[{"session": 1}]']
)
def test_a_damaged_roster_is_refused(tmp_path, note):
    with MapStore(tmp_path / "map.db") as store:
        store.set_note("sessions", note)
        with pytest.raises(InputError, match="damaged"):
            Roster(store)
