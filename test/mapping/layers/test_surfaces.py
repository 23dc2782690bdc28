"""Depths that the images correct, and the mesh that follows them."""

from dataclasses import replace

import numpy as np
import pytest
from driving import CAMERA, drive, film, scene

from simsync_ros.config import CloudConfig
from simsync_ros.mapping.layers.surfaces import surfaces_of
from simsync_ros.mapping.state.paging import Page
from simsync_ros.results import mesh
from simsync_ros.sim.room import loop
from simsync_ros.vision.records import DepthKind

POSES = loop(30, laps=0.25)


@pytest.fixture(scope="module")
def mapped():
    """Exact poses and points, under depth maps with ripples too fine for the points to show."""
    footage = film(POSES)
    graph, truths = drive(footage).state.graph, {}
    for key, vertex in graph.vertices.items():
        bulk = vertex.keyframe.bulk.get()
        height, width = bulk.inverse_depth_map.shape
        pose = POSES[footage.ground_truth.stamps_ns.searchsorted(vertex.keyframe.stamp_ns)]
        truths[key] = scene().render(CAMERA.resized(width, height), pose)[1]
        y, x = np.indices((height, width))
        ripples = 1 + 0.08 * np.sin(x / 5 + 2 * key) * np.sin(y / 5 + key)
        bulk = replace(bulk, inverse_depth_map=(ripples / truths[key]).astype(np.float16))
        vertex.keyframe = replace(vertex.keyframe, bulk=Page(bulk), depth_kind=DepthKind.RELATIVE)
    return surfaces_of(graph, list(graph.vertices.values())), truths


def test_the_images_correct_what_the_network_got_wrong(mapped):
    surfaces, truths = mapped
    errors = np.array(
        [s.depths * s.map_from_camera.scale / truths[key] - 1 for key, s in surfaces.items()]
    )
    assert np.isfinite(errors).mean() > 0.45
    assert np.nanmedian(np.abs(errors)) < 0.005  # the ripples' is 0.026


def test_a_mesh_that_follows_changes_is_the_one_made_afresh(mapped, monkeypatch):
    surfaces, config, fused, march = mapped[0], CloudConfig(voxel=0.01), [], mesh._march
    monkeypatch.setattr(mesh, "_march", lambda *given: fused.append(1) or march(*given))
    pose = surfaces[0].map_from_camera
    stray = replace(surfaces[0], map_from_camera=replace(pose, translation=np.full(3, 30.0)))
    afresh, following = mesh.MeshLayer(config), mesh.MeshLayer(config)
    afresh.follow(surfaces)
    whole = len(fused)
    following.follow(surfaces)
    following.follow(surfaces | {0: stray})
    assert following.mesh.vertices.max() > 25
    fused.clear()
    following.follow(surfaces)
    assert 0 < len(fused) < whole
    np.testing.assert_equal(vars(following.mesh), vars(afresh.mesh))
