import threading
from concurrent.futures import CancelledError
from itertools import count

import numpy as np
import pytest
from driving import MONOCULAR, WITH_SENSOR, drive, errors, film

from simsync_ros.errors import InputError
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.background import Background
from simsync_ros.mapping.linking.growth import attach
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import relative_pose
from simsync_ros.sim.room import loop
from simsync_ros.sync import verify

ROUND = loop(120, laps=1, heading_deg=0)


class Beside:
    """A mapper whose background is tended only when a test says so."""

    def __init__(self, config):
        self.mapper, self._woken = Mapper(config), threading.Event()
        self.background = Background(config, self.mapper, self._woken.set)
        self.add_frame, self.add_keyframe = self.mapper.add_frame, self.background.add_keyframe

    def finish(self):
        while not self.background.idle:
            self._woken.clear()
            self.background.tend()
            self._woken.wait(0.05)

    def solve(self):
        future = self.background.submit(lambda: self.background.whole.solve(final=True))
        self.finish()
        return future.result()


@pytest.fixture(scope="module")
def walk():
    return drive(film(ROUND[:36]), MONOCULAR).keyframes


def test_keyframes_are_answered_while_a_loop_waits_and_the_map_is_right_afterwards(monkeypatch):
    monkeypatch.setattr("simsync_ros.mapping.linking.consistency._SETTLED", 0.0)
    footage, beside, waited = film((ROUND + ROUND[:26])[::2]), Beside(WITH_SENSOR), []

    def watch(_):
        if beside.mapper.loops.waiting:
            waited.append(len(waited))
        if len(waited) == 1:
            beside.background.tend()  # starts the work, which is not taken in until later
        elif len(waited) == 4:
            beside.finish()

    run = drive(footage, mapper=beside, watch=watch)
    assert len(waited) >= 4
    assert all(correction.keyframes for correction in run.corrections)
    result = beside.solve()
    assert result.loop_edges.any() and result.quality.trusted
    assert errors(result, footage.ground_truth).ate < 0.005


def test_a_result_is_of_the_map_as_it_was_and_later_keyframes_follow_the_change(walk):
    beside, release = Beside(MONOCULAR), threading.Event()
    for keyframe in walk[:-3]:
        beside.add_keyframe(keyframe)
    change, whole = (
        Sim3(2.0, exp_rotation(np.array([0.1, 0.5, 0])), np.ones(3)),
        beside.background.whole,
    )

    def work():
        assert release.wait(60)
        for vertex in whole._map.graph.vertices.values():
            vertex.place(change @ vertex.map_from_camera)
        return len(whole._map.graph.vertices)

    future = beside.background.submit(work)
    beside.background.tend()
    for keyframe in walk[-3:]:
        beside.add_keyframe(keyframe)
    vertices = list(beside.mapper.state.graph.vertices.values())
    before = [(v.map_from_camera.translation, v.median_depth) for v in vertices]
    release.set()
    beside.finish()
    assert future.result() == len(walk) - 3
    for vertex, (position, depth) in zip(vertices, before, strict=True):
        assert np.allclose(vertex.map_from_camera.translation, change.apply(position))
        assert vertex.median_depth == pytest.approx(2 * depth)


def test_a_certificate_holds_for_the_poses_that_come_with_it_though_the_map_has_grown(walk):
    beside = Beside(MONOCULAR)
    for keyframe in walk[:-3]:
        beside.add_keyframe(keyframe)
    future = beside.background.submit(beside.background.whole.solve)
    beside.background.tend()
    for keyframe in walk[-3:]:
        beside.add_keyframe(keyframe)
    beside.finish()
    result = future.result()
    assert result.keyframe_stamps_ns.tolist() == [keyframe.stamp_ns for keyframe in walk[:-3]]
    assert verify(result.problem, result.solution).certified
    assert beside.solve().quality.trusted


def test_work_on_a_map_that_has_since_been_moved_into_another_frame_is_not_taken_in(walk):
    beside = Beside(MONOCULAR)
    for keyframe in walk[:4]:
        beside.add_keyframe(keyframe)
    graph = beside.mapper.state.graph
    beside.background.submit(lambda: beside.background.whole.solve(final=True))
    beside.background.tend()
    first, *others = graph.vertices.values()
    link = beside.mapper._linker.from_guess(first, others[0], relative_pose(others[0], first))
    attach(graph, others, link)
    poses = [vertex.map_from_camera for vertex in graph.vertices.values()]
    beside.finish()
    assert [vertex.map_from_camera for vertex in graph.vertices.values()] == poses


def test_closing_calls_off_endless_work_and_an_error_reaches_whoever_asked():
    beside = Beside(MONOCULAR)
    failing = beside.background.submit(lambda: 1 / 0)
    beside.finish()
    assert isinstance(failing.exception(), ZeroDivisionError)
    endless = beside.background.submit(lambda: [give_way() for _ in count()])
    beside.background.tend()
    beside.background.close()
    with pytest.raises(CancelledError):
        endless.result()


@pytest.mark.parametrize(("moves", "runs"), [(1, 2), (9, 3)])
def test_a_solve_that_was_asked_for_is_repeated_until_the_map_takes_it_or_else_fails(moves, runs):
    beside, done = Beside(MONOCULAR), []

    def work():
        done.append(len(done))
        beside.mapper.state.graph.moves += len(done) <= moves  # as a join would, meanwhile

    future = beside.background.submit(work, must_hold=True)
    beside.finish()
    assert len(done) == runs and isinstance(future.exception(), InputError) == (moves > runs)


def test_certifying_leaves_the_edges_as_they_are_and_repairing_does_not(walk):
    mapper = Mapper(MONOCULAR)
    for keyframe in walk[:5]:
        mapper.add_keyframe(keyframe)
    graph = mapper.state.graph
    edge = graph.adjacent[2][3]
    thin = (m.subset(np.arange(1)) for m in (edge.old_in_new, edge.new_in_old))
    graph.add_edge(weak := Edge(2, 3, *thin))
    assert mapper.certify() is None and graph.adjacent[2][3] is weak
    mapper.repair()
    assert 3 not in graph.adjacent[2] and mapper.certify().certified
