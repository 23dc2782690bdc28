import json
from dataclasses import replace

import numpy as np
import pytest
from cases import Case, changed
from driving import CAMERA, MONOCULAR, WITH_SENSOR, drive, errors, film
from saved_maps import reopened

from simsync_ros.cli.main import main
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.formats.trajectory import Trajectory
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.mapper import Mapper
from simsync_ros.mapping.quality.articulation import weak_articulation_points
from simsync_ros.mapping.quality.fresh_matches import FreshMatches, changed_sides
from simsync_ros.mapping.quality.jumps import jumps
from simsync_ros.mapping.quality.repair import check_first_link
from simsync_ros.mapping.quality.verdict import Judge
from simsync_ros.mapping.state.graph import Matches
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.parameters import override
from simsync_ros.sim.room import loop
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.records import Features

ARC = loop(50, laps=0.42)


@pytest.fixture(scope="module")
def footage():
    return film(ARC)


@pytest.fixture(scope="module")
def frames(footage):
    return list(footage)


@pytest.fixture(scope="module")
def measured(frames):
    return drive(frames)


@pytest.fixture(scope="module")
def predicted(frames):
    return drive(frames, MONOCULAR)


def state_of(run):
    return reopened(run.mapper).state


def remapped(run, config, change):
    mapper = Mapper(config)
    for keyframe in run.keyframes:
        mapper.add_keyframe(change(keyframe))
    return mapper.solve(final=True)


def test_a_sound_map_is_trusted(measured, predicted):
    for run in (measured, predicted):
        quality = run.mapper.solve(final=True).quality
        assert quality.reasons == [] and not quality.doubtful_edges.any()


@pytest.mark.parametrize(("kind", "growth"), [("measured", 1.0), ("predicted", 1.06)])
def test_a_bent_map_is_straightened_by_the_certified_solve_alone(request, footage, kind, growth):
    state = state_of(request.getfixturevalue(kind))
    vertices = list(state.graph.vertices.values())
    straight = [vertex.map_from_camera for vertex in vertices]
    kink, bend = Sim3(growth, exp_rotation(np.radians([1, 4, 0])), np.array([0.05, 0, 0])), Sim3()
    for vertex, pose in zip(vertices[1:], straight[1:], strict=True):
        bend = bend @ pose @ kink @ pose.inverse()
        vertex.place(bend @ pose)
    gap = vertices[-1].map_from_camera.translation - straight[-1].translation
    assert len(vertices) >= 8 and np.linalg.norm(gap) > 0.15 * vertices[0].median_depth

    result = Mapper(WITH_SENSOR if kind == "measured" else MONOCULAR, state).solve()
    assert result.certificate.certified
    assert errors(result, footage.ground_truth).ate < 0.02


def test_a_wrong_focal_length_is_named_with_the_one_that_fits(frames):
    wrong = replace(CAMERA, fx=1.25 * CAMERA.fx, fy=1.25 * CAMERA.fy)
    quality = drive(frames, MONOCULAR, wrong).mapper.solve(final=True).quality
    assert quality.lens.focal_factor == pytest.approx(0.8, abs=0.03)
    assert f"focal length {quality.lens.focal_factor:.2f} times" in quality.reasons[0]


def test_each_camera_of_a_map_answers_for_its_own_lens(measured):
    state = state_of(measured)
    later = list(state.graph.vertices.values())[4:]
    wrong = replace(CAMERA, fx=1.15 * CAMERA.fx, fy=1.15 * CAMERA.fy)
    for vertex in later:
        vertex.keyframe = replace(vertex.keyframe, camera=wrong)
    result = Mapper(WITH_SENSOR, state).solve(final=True)
    doubts = [doubt for doubt in result.quality.doubts if "focal length" in doubt.cause]
    assert [doubt.first_ns for doubt in doubts] == [later[0].keyframe.stamp_ns]


def test_a_slightly_wrong_focal_length_is_corrected(footage, frames):
    wrong = replace(CAMERA, fx=1.02 * CAMERA.fx, fy=1.02 * CAMERA.fy)
    rigid = override(MONOCULAR, {"mapping.lens_error": 0})
    free, held = (drive(frames, c, wrong).mapper.solve(final=True) for c in (MONOCULAR, rigid))
    assert free.quality.trusted
    assert errors(free, footage.ground_truth).ate < 0.5 * errors(held, footage.ground_truth).ate


def test_depth_that_changes_its_unit_is_located_in_time(frames):
    rescaled = [replace(f, depth=1.25 * f.depth) if k > 22 else f for k, f in enumerate(frames)]
    result = drive(rescaled).mapper.solve(final=True)
    doubts = [doubt for doubt in result.quality.doubts if "depth images" in doubt.cause]
    split = result.segments > 1 and len(result.frame_stamps_ns) < 32
    assert split or any(d.first_ns <= frames[22].stamp_ns < d.last_ns for d in doubts)


def test_a_network_that_gives_depth_for_disparity_is_named(predicted):
    def inverted(keyframe):
        values, whole = 1 / keyframe.inverse_depths, 1 / keyframe.inverse_depth_map
        return replace(keyframe, inverse_depths=values, inverse_depth_map=whole)

    assert "depth.preset" in " ".join(remapped(predicted, MONOCULAR, inverted).quality.reasons)


def test_a_large_thing_that_crosses_the_view_leaves_the_map_right(footage, frames):
    case = changed(Case(frames, len(frames), CAMERA, footage.ground_truth, {}), "object=0.4")
    result = drive(case.frames, MONOCULAR).mapper.solve(final=True)
    assert len(result.frame_stamps_ns) == len(frames)
    assert errors(result, footage.ground_truth).ate < 0.01


@pytest.mark.parametrize(
    ("traffic", "steps", "is_change"),
    [
        (30, (0, 0, 0), False),
        (30, (0, 1, 2), False),
        (30, (0, 0, 1), True),
        (30, (0, 1, 1), True),
        (0, (0, 0, 1), False),
    ],
    ids=["stay", "pass", "leave", "join", "mismatched once"],
)
def test_keypoints_that_go_over_to_another_motion_are_noticed(predicted, traffic, steps, is_change):
    graph, vertices = state_of(predicted).graph, []
    points = np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 5), (300, 3))
    descriptors = np.random.default_rng(1).integers(0, 256, (300, 128), np.uint8)
    for k, step in enumerate(steps):
        seen = points - (0.2 * k, 0, 0)
        seen[:50, 1] += 0.3 * step  # across the epipolar lines
        seen[50 : 50 + traffic, 1] += 0.3 * k
        features = Features("sift", CAMERA.project(seen).astype(np.float32), descriptors)
        vertices.append(
            Vertex.of(replace(graph.vertices[k].keyframe.whole(), features=features), k)
        )
    fresh = FreshMatches(0)
    assert changed_sides(fresh.of(*vertices[:2]), fresh.of(*vertices[1:])) == is_change


@pytest.mark.parametrize(("movers", "noticed"), [(0, False), (20, False), (100, True)])
def test_measured_depth_shows_what_moves_along_its_epipolar_lines(measured, movers, noticed):
    state = state_of(measured)
    old, new = pair = list(state.graph.vertices.values())[:2]
    rng, pose = np.random.default_rng(0), relative_pose(new, old)
    pixels = rng.uniform(10, (CAMERA.width - 10, CAMERA.height - 10), (300, 2))
    values = depth_maps.sample(old.keyframe.inverse_depth_map.astype(np.float32), CAMERA, pixels)
    points = pose.apply(CAMERA.rays(pixels) / values[:, None])
    points[:movers] += 3 * pose.translation
    descriptors = rng.integers(0, 256, (300, 128), np.uint8)
    for vertex, own in zip(pair, (pixels, CAMERA.project(points)), strict=True):
        features = Features("sift", own.astype(np.float32), descriptors)
        vertex.keyframe = PagedKeyframe.of(replace(vertex.keyframe.whole(), features=features))
    assert FreshMatches(0).of(old, new).rivals == 0
    reasons = Mapper(WITH_SENSOR, state).solve().quality.reasons
    assert any("not where their depths" in reason for reason in reasons) == noticed


def test_a_pose_jump_between_two_frames_is_named_unless_time_has_passed(measured):
    state = state_of(measured)
    vertices = list(state.graph.vertices.values())
    stamps, rotations, positions = state.frames.place(vertices)
    positions[20:] += (3.0, 0, 0)
    doubts = jumps(vertices, 0, Trajectory(stamps, rotations, positions))
    assert [(doubt.first_ns, doubt.last_ns) for doubt in doubts] == [(stamps[19], stamps[20])]
    stamps[20:] += 10**9
    assert jumps(vertices, 0, Trajectory(stamps, rotations, positions)) == []


@pytest.mark.parametrize(("steps", "expected"), [(2, 0), (5, 2)])
def test_frames_that_stray_and_come_back_jump_twice(measured, steps, expected):
    vertices = list(state_of(measured).graph.vertices.values())
    step = 0.1 * np.median([vertex.median_depth for vertex in vertices])
    positions = np.arange(40)[:, None] * (step, 0, 0)
    positions[20:22, 1] = steps * step
    stamps = vertices[0].keyframe.stamp_ns + np.arange(40)
    path = Trajectory(stamps, np.tile(np.eye(3), (40, 1, 1)), positions)
    assert len(jumps(vertices, 0, path)) == expected


def test_successive_keyframes_answer_to_their_descriptors_even_without_an_edge(measured):
    state = state_of(measured)
    graph, turn = state.graph, Sim3(1.0, exp_rotation(np.radians([5, 0, 5])))
    graph.remove_edges([graph.adjacent[3][4]])
    judge = Judge(WITH_SENSOR, graph, Synchronizer(graph, WITH_SENSOR.mapping), FreshMatches(0))
    vertices = list(graph.vertices.values())
    assert judge.unlinked(vertices) == []
    vertices[4].place(vertices[4].map_from_camera @ turn)
    assert [doubt.last_ns for doubt in judge.unlinked(vertices)] == [vertices[4].keyframe.stamp_ns]


def test_unrefined_depths_are_never_trusted(predicted):
    paper = override(MONOCULAR, {"mapping.preset": "paper"})
    result = remapped(predicted, paper, lambda keyframe: keyframe)
    assert result.certificate.certified and not result.quality.trusted


def test_a_link_that_descriptors_refute_is_made_again(predicted):
    graph = state_of(predicted).graph
    old, new = graph.vertices[2], graph.vertices[3]
    true, edge, fresh = relative_pose(old, new), graph.adjacent[2][3], FreshMatches(0)
    graph.remove_edges(other for other in graph.adjacent[3].values() if other is not edge)
    assert not fresh.of(old, new).refutes(old, new)
    new.place(new.map_from_camera @ Sim3(1.0, exp_rotation(np.radians([4, 0, 3]))))
    assert fresh.of(old, new).refutes(old, new)
    check_first_link(graph, Linker(MONOCULAR), fresh, new)
    assert np.allclose(relative_pose(old, new).rotation, true.rotation, atol=0.003)


def test_a_keyframe_whose_two_sides_share_no_points_is_a_weak_articulation_point(predicted):
    graph = state_of(predicted).graph
    vertices = list(graph.vertices.values())
    graph.remove_edges(edge for edge in graph.edges(vertices) if edge.old < 4 < edge.new)
    assert weak_articulation_points(graph, vertices) == []
    for other, edge in list(graph.adjacent[4].items()):
        name = "new_in_old" if other < 4 else "old_in_new"
        matches = getattr(edge, name)
        half = matches.subset(matches.sightings.indices % 2 == (other < 4))
        graph.add_edge(replace(edge, **{name: half}))
    assert [vertex.id for vertex in weak_articulation_points(graph, vertices)] == [4]


@pytest.mark.parametrize("kept_share", [0.0, 0.15])
def test_points_that_no_match_leads_back_to_carry_no_scale(predicted, kept_share):
    graph = state_of(predicted).graph
    vertices = list(graph.vertices.values())
    graph.remove_edges(edge for edge in graph.edges(vertices) if edge.old < 4 < edge.new)
    for edge in [edge for edge in graph.adjacent[4].values() if edge.new == 4]:
        at_the_top = edge.old_in_new.sightings.pixels[:, 1] < kept_share * CAMERA.height
        graph.add_edge(replace(edge, old_in_new=edge.old_in_new.subset(at_the_top)))
    assert [vertex.id for vertex in weak_articulation_points(graph, vertices)] == [4]


def test_points_whose_motion_a_turn_explains_carry_no_scale(predicted):
    graph = state_of(predicted).graph
    vertices = list(graph.vertices.values())
    graph.remove_edges(edge for edge in graph.edges(vertices) if edge.old < 4 < edge.new)
    for edge in [edge for edge in graph.adjacent[4].values() if edge.old == 4]:
        seen, targets = edge.old_in_new.sightings, edge.old_in_new.target_priors
        turn = relative_pose(graph.vertices[edge.new], vertices[4]).rotation
        turned = CAMERA.project(CAMERA.rays(vertices[4].keyframe.points[seen.indices]) @ turn.T)
        turned[::40] = seen.pixels[::40]
        graph.add_edge(replace(edge, old_in_new=Matches.of(replace(seen, pixels=turned), targets)))
    assert [vertex.id for vertex in weak_articulation_points(graph, vertices)] == [4]


def test_only_the_option_makes_an_untrusted_map_a_failure(tmp_path, capsys):
    walk, out = film(ARC[:14]).write_tum(tmp_path / "walk"), str(tmp_path / "out")
    (tmp_path / "paper.yaml").write_text("mapping.preset: paper")
    run = ["run", str(walk), "--depth", "sensor", "--out", out]
    assert main([*run, "--require-trusted"]) == main(["verify", out, "--require-trusted"]) == 0
    trusted = (tmp_path / "out/quality.json").read_text()

    run += ["--config", str(tmp_path / "paper.yaml")]
    assert main(run) == main(["verify", out]) == 0
    assert main([*run, "--require-trusted"]) == main(["verify", out, "--require-trusted"]) == 3
    quality = json.loads((tmp_path / "out/quality.json").read_text())
    assert quality["trusted"] is False and quality["reasons"][0].startswith("1000.0")
    assert f"{quality['doubts'][0]['cause']} (at 0.0 to " in capsys.readouterr().out
    assert "Why this map is not trusted" in (tmp_path / "out/report.html").read_text()

    (tmp_path / "out/quality.json").write_text(trusted)
    assert main(["verify", out, "--require-trusted"]) == 3
    assert "another solution" in capsys.readouterr().out
