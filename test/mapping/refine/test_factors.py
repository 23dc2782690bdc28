from dataclasses import replace

import numpy as np
import pytest
from driving import drive
from rigs import STEREO_RIG, WITH_STEREO, filmed
from saved_maps import reopened

from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.mapping.refine.bundle import FACTORS
from simsync_ros.mapping.refine.factors.factor import NO_POINT, UNKNOWNS, Views
from simsync_ros.mapping.state.vertex import relative_pose
from simsync_ros.sim.room import loop
from simsync_ros.vision.records import DepthKind

CHANGE = np.array([0.01, -0.02, 0.03, 0.02, -0.01, 0.03, 0.004, -0.003])
STEP = 1e-6


@pytest.fixture(scope="module")
def neighbourhood():
    run = drive(filmed(loop(14, laps=0.12), STEREO_RIG), WITH_STEREO, STEREO_RIG)
    graph = reopened(run.mapper).state.graph
    for vertex in graph.vertices.values():
        vertex.velocity = np.array([0.3, -0.2, 0.1, 0.2, 0.4, -0.3])
    host = graph.vertices[1]
    host.keyframe = replace(host.keyframe, depth_kind=DepthKind.METRIC)  # which has a scale's prior
    edges = graph.adjacent[host.id]
    return host, [graph.vertices[key] for key in edges], list(edges.values())


def moved(views, view, step):
    rotations, translations, affine = map(
        np.copy, (views.rotations, views.translations, views.affine)
    )
    if view:
        turn = exp_rotation(step[3:6])
        rotations[view] = turn @ rotations[view]
        translations[view] = turn @ translations[view] + step[:3]
    affine[view] += step[6:]
    return replace(views, rotations=rotations, translations=translations, affine=affine)


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.parametrize("recalibration", [None, CHANGE[:3], CHANGE])
def test_the_jacobian_matches_central_differences(neighbourhood, kind, recalibration):
    host, others, _ = neighbourhood
    poses = [relative_pose(vertex, host) for vertex in (host, *others)]
    views = Views(
        np.array([pose.rotation for pose in poses]),
        np.array([pose.translation for pose in poses]),
        np.random.default_rng(0).normal(0, 0.1, (len(poses), 2)),
        recalibration,
    )
    factor, depths = kind(*neighbourhood), host.inverse_depths
    rows = factor.rows(views, depths)
    assert rows[..., :-1].any()

    def agrees(analytic, ahead, behind):
        numerical = (factor.rows(*ahead) - factor.rows(*behind))[..., -1] / (2 * STEP)
        return np.allclose(analytic, numerical, rtol=1e-4, atol=1e-5 * np.abs(rows).max())

    points, members = factor.links.T[..., None]
    by_depth = rows[..., -2] * (points != NO_POINT)
    assert agrees(by_depth, (views, depths + STEP), (views, depths - STEP))
    by_view = np.zeros((*rows.shape[:2], UNKNOWNS))
    own = len(factor.unknowns)
    by_view[..., factor.unknowns] = rows[..., :own]
    for entry in range(rows.shape[2] - own - 2):
        step = STEP * np.eye(len(recalibration))[entry]
        trials = [(replace(views, recalibration=recalibration + s), depths) for s in (step, -step)]
        assert agrees(rows[..., own + entry], *trials), entry
    for view in range(len(poses)):
        for unknown, step in enumerate(STEP * np.eye(UNKNOWNS)):
            trials = [(moved(views, view, sign * step), depths) for sign in (1, -1)]
            assert agrees(by_view[..., unknown] * (members == view), *trials), (view, unknown)
