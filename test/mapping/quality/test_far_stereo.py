"""The verdict allows for what stereo cannot know of far things."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from rigs import STEREO_RIG, WITH_STEREO, filmed, mapped, walk

from simsync_ros.mapping.quality.depths import depth_agreement
from simsync_ros.mapping.quality.fresh_matches import FreshMatches
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe


@pytest.fixture(scope="module")
def pair():
    run, _ = mapped(filmed(walk(10, laps=0.06), STEREO_RIG), STEREO_RIG, WITH_STEREO)
    graph = run.mapper.state.graph
    old, new = list(graph.vertices.values())[:2]
    return run.keyframes[:2], old, new, graph.adjacent[old.id][new.id]


def altered(vertex, keyframe, **changes):
    vertex = copy(vertex)
    vertex.keyframe = PagedKeyframe.of(replace(keyframe, **changes))
    return vertex


@pytest.mark.parametrize(("stated", "agree"), [(0.2, True), (0.01, False)])
def test_depths_may_differ_by_as_much_as_their_disparities_leave_open(pair, stated, agree):
    keyframes, old, new, edge = pair
    rng, ends = np.random.default_rng(0), []
    for vertex, keyframe in zip((old, new), keyframes, strict=True):
        values = keyframe.inverse_depths
        seen = replace(keyframe.disparities, deviations=stated * values)
        noisy = values * rng.normal(1, 0.2, len(values))
        ends.append(altered(vertex, keyframe, inverse_depths=noisy, disparities=seen))
    assert (depth_agreement(*ends, edge) > 0.5) == agree


@pytest.mark.parametrize(("share", "doubted"), [(0.13, False), (0.5, True)])
def test_matches_beyond_the_reach_of_stereo_outweigh_a_few_misplaced_ones(pair, share, doubted):
    keyframes, old, new, _ = pair
    matches = FreshMatches(0).of(old, new)
    rows = keyframes[0].features.pixels[matches.sides.get()[0][:, 0], 1]
    wrong = np.full(keyframes[0].inverse_depth_map.shape, np.nan, np.float16)
    wrong[: round(np.quantile(rows, share) * len(wrong) / old.camera.height)] = 3
    assert share * len(rows) > 35
    far = altered(old, keyframes[0], inverse_depth_map=wrong)
    assert matches.hides_a_motion(far, new) == doubted
