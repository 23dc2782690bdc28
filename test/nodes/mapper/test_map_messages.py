"""Results that the rendered room does not give: a doubtful link, and a measured up."""

import time
from dataclasses import replace

import driving
import numpy as np
import pytest

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.fusion.gauge import Gauge
from simsync_ros.mapping.open_map import OpenMap
from simsync_ros.mapping.result import Doubt, Quality


@pytest.fixture(scope="module")
def run(frames):
    return driving.drive(frames[:44])


def test_a_doubtful_link_is_named_and_drawn_apart(ros, run):
    from simsync_ros.nodes.mapper.map_messages import graph_message, quality_message

    result = run.mapper.solve()
    doubtful = np.arange(len(result.problem.edges)) == 1
    doubt = Doubt(10**9, 2 * 10**9, "the matches disagree", "drive there again")
    result = replace(result, quality=Quality((doubt,), doubtful))
    quality = quality_message(result, ros.header(0, "map"))
    assert not quality.trusted and quality.reasons == [str(doubt)]
    markers = {one.ns: one for one in graph_message(result, Sim3(), quality.header).markers}
    ends = [[point.x, point.y, point.z] for point in markers["doubtful"].points]
    assert np.allclose(ends, result.solution.translations[result.problem.edges[1]])
    assert len(markers["edges"].points) == 2 * (len(doubtful) - 1)
    label = markers["certificate"]
    assert "NOT_TRUSTED" in label.text and label.color.r > label.color.g


def test_a_measured_up_levels_the_map_and_allows_a_grid(run, poses, tmp_path, monkeypatch):
    opened = OpenMap(driving.WITH_SENSOR, tmp_path / "map.db", localize_only=False)
    for keyframe in run.keyframes:
        opened.add_keyframe(keyframe, None, None)
    solving = opened.beside(opened.solve)
    while not solving.done():
        opened.tend()
        time.sleep(0.01)
    assert solving.result()
    assert "up is unknown" in opened.why_no_grid and opened.grid() is None
    up = poses[0].rotation[2]
    monkeypatch.setattr(Fusion, "settle", lambda *_: Gauge(up=up))
    opened.solve()
    assert np.allclose(opened.upright.rotation @ up, [0, 0, 1])
    assert (opened.grid().cells == 0).sum() > 500
    opened.close()

    reopened = OpenMap(driving.WITH_SENSOR, tmp_path / "map.db", localize_only=True)
    assert np.allclose(reopened.upright.rotation @ up, [0, 0, 1])  # before any solve
    reopened.close()


def test_the_verdicts_stand_clear_of_the_scene_and_grow_with_the_map(ros, run):
    from simsync_ros.nodes.mapper.map_messages import graph_message

    result = run.mapper.solve()
    for growth in (1, 100):
        positions = growth * result.solution.translations
        grown = replace(result, solution=replace(result.solution, translations=positions))
        label = graph_message(grown, Sim3(), ros.header(0, "map")).markers[-1]
        place, half = label.pose.position, len(label.text.split()) * label.scale.z / 2
        assert place.x + half < positions[:, 0].min() and place.z + half < positions[:, 2].min()
        # Twelve pixels high in a window that shows the whole path.
        assert 800 * label.scale.z > 12 * np.ptp(positions, axis=0).max()
