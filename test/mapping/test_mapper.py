from dataclasses import replace

import numpy as np
import pytest
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, errors, film, scene
from saved_maps import reopened
from scipy.spatial import KDTree

from simsync_ros.errors import InputError
from simsync_ros.mapping.layers.voxels import VoxelGrid
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop
from simsync_ros.sync import verify
from simsync_ros.vision.records import DepthKind

ARC = loop(45, laps=0.35)


@pytest.fixture(scope="module")
def mapped():
    footage = film(ARC)
    run = drive(footage, MONOCULAR)
    return footage, run, run.mapper.solve(final=True)


def replayed(run, config, change=lambda keyframe: keyframe):
    mapper = Mapper(config)
    for tracking in run.trackings:
        mapper.add_frame(tracking.frame)
    for keyframe in run.keyframes:
        mapper.add_keyframe(change(keyframe))
    return mapper.solve(final=True)


def test_what_is_published_is_the_certified_solution(mapped):
    footage, _, result = mapped
    assert verify(result.problem, result.solution).certified
    rows = np.searchsorted(result.frame_stamps_ns, result.keyframe_stamps_ns)
    assert np.allclose(result.frame_positions[rows], result.solution.translations, atol=1e-12)
    assert np.allclose(result.solution.scales, 1, atol=0.01)
    assert errors(result, footage.ground_truth).ate < 0.003
    assert not result.metric


def test_refinement_beats_the_papers_method(mapped):
    footage, run, refined = mapped
    paper = replayed(run, override(MONOCULAR, {"mapping.preset": "paper"}))
    assert paper.certificate.certified
    assert (
        0.3
        > errors(paper, footage.ground_truth).ate
        > 3 * errors(refined, footage.ground_truth).ate
    )


def test_a_random_shift_on_each_disparity_map_does_no_harm(mapped):
    footage, run, _ = mapped
    rng = np.random.default_rng(0)

    def shifted(keyframe):
        shift = float(rng.uniform(-0.2, 0.8))
        return replace(
            keyframe,
            inverse_depths=(keyframe.inverse_depths + shift) / (1 + shift),
            inverse_depth_map=(keyframe.inverse_depth_map + shift) / (1 + shift),
        )

    assert errors(replayed(run, MONOCULAR, shifted), footage.ground_truth).ate < 0.003


@pytest.mark.parametrize("method", ["gnc-gm", "adapt", "teaser", "gmcr"])
def test_every_edge_filter_gives_a_certified_map(mapped, method):
    footage, run, _ = mapped
    run = replace(run, keyframes=run.keyframes[:4])
    result = replayed(run, override(MONOCULAR, {"mapping.edge_filter": method}))
    assert result.certificate.certified
    assert len(result.keyframe_stamps_ns) == 4
    assert errors(result, footage.ground_truth).ate < 0.005


def test_metric_predictions_average_out_to_the_true_scale():
    footage, rng = film(ARC), np.random.default_rng(1)
    run = drive(footage)
    factors = np.exp(rng.permutation(np.linspace(-0.15, 0.15, len(run.keyframes)))).tolist()

    def predicted(keyframe):
        return replace(
            keyframe,
            depth_kind=DepthKind.METRIC,
            inverse_depths=keyframe.inverse_depths * factors[keyframe.id],
            inverse_depth_map=keyframe.inverse_depth_map * factors[keyframe.id],
        )

    result = replayed(run, MONOCULAR, predicted)
    assert result.metric
    assert errors(result, footage.ground_truth).truth_from_estimate.scale == pytest.approx(1, 0.02)


def test_the_cloud_lies_on_the_rooms_surfaces(mapped):
    footage, run, result = mapped
    surfaces, colors = [], []
    pixels = np.dstack(np.meshgrid(np.arange(320), np.arange(240)))
    for pose in ARC[::4]:
        image, depth = scene().render(CAMERA, pose)
        surfaces.append(pose.apply(CAMERA.rays(pixels) * depth[..., None]).reshape(-1, 3))
        colors.append(image.reshape(-1, 3))
    cloud = run.mapper.cloud()
    placed = errors(result, footage.ground_truth).truth_from_estimate.apply(cloud.points)
    distances, nearest = KDTree(np.vstack(surfaces)).query(placed)
    assert len(placed) > 10_000
    assert np.median(distances) < 0.04  # about 1% of the depth
    assert np.median(np.abs(np.vstack(colors)[nearest] - cloud.colors.astype(float))) < 12


def test_voxels_grow_until_the_cloud_fits():
    grid, rng = VoxelGrid(0.001, 1000), np.random.default_rng(0)
    for _ in range(5):
        grid.add(rng.uniform(0, 1, (2000, 3)), np.tile([10, 20, 30], (2000, 1)))
    cloud = grid.cloud()
    assert 300 < len(cloud.points) <= 1000
    assert (cloud.colors == (10, 20, 30)).all()


def test_further_passes_add_frames_but_hardly_any_keyframes():
    one = loop(40, laps=0.5)
    footage, counts = film(one + one[::-1] + one + one[::-1]), []
    # A new tracker for each pass cannot lean on the keyframes that it remembers.
    mapper = Mapper(WITH_SENSOR)
    for k in range(4):
        drive((footage[i] for i in range(40 * k, 40 * k + 40)), mapper=mapper, session=k)
        counts.append(len(mapper.state.graph.vertices))
    result = mapper.solve(final=True)
    assert counts[3] <= counts[1] + 3 <= 2 * counts[0] + 3
    assert len(result.frame_stamps_ns) == 160
    assert errors(result, footage.ground_truth).ate < 0.01


def test_a_restored_mapper_gives_the_same_map(mapped):
    _, run, result = mapped
    again = reopened(run.mapper).solve()
    assert again.frame_stamps_ns.tolist() == result.frame_stamps_ns.tolist()
    assert np.allclose(again.frame_positions, result.frame_positions, atol=1e-3)


def test_keyframes_that_do_not_fit_the_map_are_refused_and_repeats_ignored(mapped):
    _, run, _ = mapped
    first, second = run.keyframes[:2]
    mapper = Mapper(MONOCULAR)
    for keyframe in (first, first):
        mapper.add_keyframe(keyframe)
    for cause, bad in {
        "made with relative depth": replace(second, depth_kind=DepthKind.SENSOR),
        "made with sift": replace(second, features=replace(second.features, kind="orb")),
        "image of keyframe 1 is damaged": replace(second, jpeg=b"none"),
        "outside its image": replace(second, points=-second.points),
    }.items():
        with pytest.raises(InputError, match=cause):
            mapper.add_keyframe(bad)
    assert set(mapper.state.graph.vertices) == {first.id}
    assert mapper.solve() is None
